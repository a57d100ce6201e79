//! The logical unit: its state, and what each command makes of it.

use super::opcodes::Opcode;
use super::{Sense, Task, ensure, number, with_header};
use crate::disk::Topology;

/// The unit attentions that are yet to be reported. The bits are stored, and must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UnitAttentions(pub u64);

impl UnitAttentions {
    /// The unit has been reset.
    pub const RESET: u64 = 1;
    /// Its capacity has changed.
    pub const RESIZE: u64 = 2;

    fn take(&mut self) -> Option<Sense> {
        let all = [(Self::RESET, Sense::WAS_RESET), (Self::RESIZE, Sense::WAS_RESIZED)];
        let (bit, sense) = all.into_iter().find(|(bit, _)| self.0 & bit != 0)?;
        self.0 &= !bit;
        Some(sense)
    }
}

/// A command, as a transport delivers it.
#[derive(Clone, Copy, Debug)]
pub struct Command<'c> {
    /// The unit that it is for.
    pub lun: u16,
    /// The command descriptor block.
    pub cdb: &'c [u8],
    /// The data that came with it.
    pub data_out: &'c [u8],
    /// How many bytes may go back.
    pub data_in_len: usize,
}

/// A disk, as its initiator sees it.
#[derive(Clone, Debug)]
pub struct Unit {
    /// Its number in its target, which has no other.
    pub lun: u8,
    /// Its serial number, in ASCII.
    pub serial: Vec<u8>,
    /// What tells it from all other disks.
    pub id: u64,
    /// In bytes.
    pub size: u64,
    /// Its block sizes.
    pub topology: Topology,
    /// The most bytes that initiators are told to send with a command. Longer transfers still work.
    pub advertised_transfer: u32,
    /// Whether it is write-protected.
    pub is_read_only: bool,
    /// Whether it gives space back.
    pub is_thin: bool,
    /// Whether others write to it too, so that no command can be atomic.
    pub has_other_writers: bool,
    /// Whether a write may complete before it is stable.
    pub has_cache: bool,
    /// Whether the initiator may change that.
    pub has_cache_switch: bool,
    /// Whether the initiator has shown that it expects a cache. One that was restored or has
    /// migrated may have turned it off elsewhere.
    pub expects_cache: bool,
    /// What the next commands must report.
    pub attentions: UnitAttentions,
}

impl Unit {
    /// Takes note of the disk's size.
    #[inline]
    pub fn resize(&mut self, size: u64) {
        if std::mem::replace(&mut self.size, size) != size {
            self.attentions.0 |= UnitAttentions::RESIZE;
        }
    }

    /// Whether every change must be stable when it completes.
    #[inline]
    pub fn writes_through(&self) -> bool {
        !self.has_cache || !self.expects_cache && self.has_cache_switch
    }

    /// Checks a command, and takes the attention that it reports.
    pub fn decode(&mut self, command: Command<'_>) -> Result<Task, Sense> {
        let (found, is_ours) = (self.look_up(command.cdb), command.lun == u16::from(self.lun));
        let is_exempt =
            matches!(found, Ok((Opcode::Inquiry | Opcode::ReportLuns | Opcode::RequestSense, _)));
        if !is_exempt {
            ensure(is_ours, Sense::NO_SUCH_UNIT)?;
            self.attentions.take().map_or(Ok(()), Err)?;
        }
        let (opcode, cdb) = found?;
        self.expects_cache |=
            matches!(opcode, Opcode::ModeSense | Opcode::ModeSelect | Opcode::SynchronizeCache);
        let (mut reply, wanted) = match opcode {
            Opcode::TestUnitReady => (Vec::new(), 0),
            Opcode::RequestSense => (self.request_sense(cdb, is_ours), cdb[4].into()),
            Opcode::Inquiry => (self.inquiry(cdb, is_ours)?, number(cdb, 3, 2)),
            Opcode::ModeSense if cdb.len() == 6 => (self.mode_sense(cdb)?, cdb[4].into()),
            Opcode::ModeSense => (self.mode_sense(cdb)?, number(cdb, 7, 2)),
            Opcode::ReadCapacity if cdb.len() == 10 => (self.read_capacity_10(), 8),
            Opcode::ReadCapacity => (self.read_capacity_16(), number(cdb, 10, 4)),
            Opcode::ReportLuns => (self.report_luns(cdb)?, number(cdb, 6, 4)),
            Opcode::ReportOpcodes => (self.report_opcodes(cdb)?, number(cdb, 6, 4)),
            Opcode::ModeSelect => return self.mode_select(cdb, command.data_out),
            Opcode::StartStopUnit => return start_or_stop(cdb[4]),
            _ => return self.decode_blocks(opcode, Command { cdb, ..command }),
        };
        reply.truncate(command.data_in_len.min(wanted as usize));
        Ok(Task::Reply(reply))
    }

    fn request_sense(&mut self, cdb: &[u8], is_ours: bool) -> Vec<u8> {
        let sense = match is_ours {
            true => self.attentions.take().unwrap_or(Sense::NONE),
            false => Sense::NO_SUCH_UNIT,
        };
        if cdb[1] == 0 { sense.fixed_format().into() } else { sense.descriptor_format().into() }
    }

    fn report_luns(&self, cdb: &[u8]) -> Result<Vec<u8>, Sense> {
        const WELL_KNOWN_ONLY: u8 = 1;
        ensure(cdb[2] <= 2, Sense::bad_field(2))?;
        let list = [0, self.lun, 0, 0, 0, 0, 0, 0].repeat((cdb[2] != WELL_KNOWN_ONLY).into());
        Ok(with_header(8, (0, 4), &list))
    }
}

/// There is no motor, so the unit stays ready. A stop flushes, as it does on a drive.
fn start_or_stop(bits: u8) -> Result<Task, Sense> {
    const START: u8 = 1;
    const EJECT: u8 = 2;
    const NO_FLUSH: u8 = 4;
    let names_power_condition = bits >> 4 != 0;
    ensure(names_power_condition || bits & EJECT == 0, Sense::bad_field(4))?;
    let stays_up = bits & START != 0 && !names_power_condition;
    Ok(if stays_up || bits & NO_FLUSH != 0 { Task::Done(0) } else { Task::Flush })
}
