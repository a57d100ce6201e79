//! The memory table, with the frontend's own addresses, in which it names the rings.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::VhostUserMemoryRegion;

use crate::base::fail;
use crate::virtio::ring::GuestMemory;

#[derive(Default)]
pub struct MemoryTable {
    pub memory: Arc<GuestMemory>,
    regions: Vec<VhostUserMemoryRegion>,
}

impl MemoryTable {
    /// Adds a region. One that the frontend has sent before is replaced.
    pub fn add(&mut self, region: &VhostUserMemoryRegion, file: File) -> io::Result<()> {
        let place = |region: &VhostUserMemoryRegion| (region.guest_phys_addr, region.memory_size);
        if self.regions.iter().any(|known| place(known) == place(region)) {
            self.remove(region)?;
        }
        let memory = self.memory.with_region(
            region.guest_phys_addr,
            region.memory_size,
            file,
            region.mmap_offset,
        )?;
        self.memory = Arc::new(memory);
        self.regions.push(*region);
        Ok(())
    }

    pub fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        self.memory =
            Arc::new(self.memory.without_region(region.guest_phys_addr, region.memory_size)?);
        self.regions.retain(|kept| { kept.guest_phys_addr } != { region.guest_phys_addr });
        Ok(())
    }

    /// The guest's address for one in the frontend's process.
    pub fn guest_address(&self, frontend_address: u64) -> io::Result<u64> {
        for region in &self.regions {
            if let Some(offset) = frontend_address
                .checked_sub(region.user_addr)
                .filter(|offset| *offset < region.memory_size)
            {
                return Ok(region.guest_phys_addr + offset);
            }
        }
        fail!(
            Protocol,
            "the address {frontend_address:#x} is in no memory region; share all of the guest's \
             memory, in QEMU with a memory backend that has share=on"
        )
    }
}
