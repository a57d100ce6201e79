//! libblkio, an independent client.

use std::mem::MaybeUninit;

use blkio::{Blkio, Blkioq, ReqFlags};

use crate::support::*;

fn complete(queue: &mut Blkioq) -> i32 {
    let mut completions = [MaybeUninit::uninit()];
    assert_eq!(queue.do_io(&mut completions, 1, Some(&mut TIMEOUT.clone()), None).unwrap(), 1);
    // SAFETY: `do_io` has filled one completion.
    unsafe { completions[0].assume_init_ref() }.ret
}

#[test]
fn libblkio_reads_writes_zeroes_discards_and_flushes() {
    const LEN: usize = 64 << 10;
    for site in Site::on_each_engine() {
        let daemon = site.start("--create 8M");
        let mut blkio = Blkio::new("virtio-blk-vhost-user").unwrap();
        blkio.set_str("path", site.path("disk.sock").to_str().unwrap()).unwrap();
        blkio.connect().unwrap();
        assert_eq!(blkio.get_u64("capacity").unwrap(), 8 * MIB);
        assert_eq!(blkio.get_i32("max-transfer").unwrap(), 126 << 20);
        blkio.set_i32("num-queues", 2).unwrap();
        let mut queues = blkio.start().unwrap().queues;
        for round in 0..20 {
            // A region comes and goes for each buffer, while the rings run.
            let region = blkio.alloc_mem_region(2 * LEN).unwrap();
            blkio.map_mem_region(&region).unwrap();
            // SAFETY: the region is ours, and the device uses it only between our accesses.
            let half = |index: usize| unsafe {
                std::slice::from_raw_parts_mut((region.addr + index * LEN) as *mut u8, LEN)
            };
            let (offset, mut data) = (round * LEN as u64, noise(round, LEN as u64));
            half(0).copy_from_slice(&data);
            queues[0].write(offset, half(0).as_ptr(), LEN, 0, ReqFlags::empty());
            assert_eq!(complete(&mut queues[0]), 0);
            queues[1].write_zeroes(offset, 4096, 0, ReqFlags::empty());
            queues[1].discard(4 * MIB, MIB, 0, ReqFlags::empty());
            queues[1].flush(0, ReqFlags::empty());
            assert_eq!([(); 3].map(|()| complete(&mut queues[1])), [0; 3]);
            queues[0].read(offset, half(1).as_mut_ptr(), LEN, 0, ReqFlags::empty());
            assert_eq!(complete(&mut queues[0]), 0);
            data[..4096].fill(0);
            assert!(half(1) == data);
            blkio.unmap_mem_region(&region);
            blkio.free_mem_region(&region);
        }
        drop((queues, blkio));
        assert_eq!(daemon.log().lines().count(), 1);
    }
}
