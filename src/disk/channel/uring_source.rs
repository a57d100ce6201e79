//! Makes io_urings that can do nothing but read, write and poll their registered files.

use std::fmt::Debug;
use std::io;

use io_uring::register::Restriction;
use io_uring::{IoUring, opcode, squeue};

/// The most operations that one queue, and the most transfers that one io_uring, has in flight.
pub const MAX_IN_FLIGHT: usize = 256;
const SUBMISSION_ENTRIES: u32 = 64;
/// Room for every operation and the doorbell poll, so that completions never overflow.
const COMPLETION_ENTRIES: u32 = 2 * MAX_IN_FLIGHT as u32;

/// Where rings come from. A sandboxed process may not make its own.
pub trait RingSource: Debug + Send + Sync {
    /// A restricted ring that is still disabled, so that files can be registered with it.
    fn make(&self) -> io::Result<IoUring>;
}

/// Makes rings in this process.
#[derive(Debug)]
pub struct LocalRings;

impl RingSource for LocalRings {
    fn make(&self) -> io::Result<IoUring> {
        let build = |tune: fn(&mut io_uring::Builder) -> &mut io_uring::Builder| {
            tune(IoUring::builder().setup_r_disabled().setup_cqsize(COMPLETION_ENTRIES))
                .build(SUBMISSION_ENTRIES)
        };
        // Each older kernel refuses the flags that it does not know.
        let ring =
            build(|ring| ring.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag())
                .or_else(|_| build(|ring| ring.setup_coop_taskrun().setup_taskrun_flag()))
                .or_else(|_| build(|ring| ring))?;
        // Before 5.12 its workers were kernel threads, whose I/O no sandbox of ours would cover.
        if !ring.params().is_feature_native_workers() {
            return Err(io::Error::from_raw_os_error(libc::ENOSYS));
        }
        ring.submitter().register_restrictions(&mut [
            Restriction::sqe_op(opcode::Read::CODE),
            Restriction::sqe_op(opcode::Readv::CODE),
            Restriction::sqe_op(opcode::Write::CODE),
            Restriction::sqe_op(opcode::Writev::CODE),
            Restriction::sqe_op(opcode::PollAdd::CODE),
            Restriction::sqe_flags_allowed(squeue::Flags::ASYNC.bits()),
            Restriction::sqe_flags_required(squeue::Flags::FIXED_FILE.bits()),
        ])?;
        Ok(ring)
    }
}
