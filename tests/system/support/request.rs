//! Requests as a driver builds them, in any descriptor layout.

use super::memory::Memory;
use super::virtqueue::{Descriptor, WRITE};

pub const OK: u8 = 0;
pub const IOERR: u8 = 1;
pub const UNSUPP: u8 = 2;
/// What memory holds until the device writes it.
pub const UNTOUCHED: u8 = 0xa5;

pub mod kind {
    pub const IN: u32 = 0;
    pub const OUT: u32 = 1;
    pub const FLUSH: u32 = 4;
    pub const GET_ID: u32 = 8;
    pub const GET_LIFETIME: u32 = 10;
    pub const DISCARD: u32 = 11;
    pub const WRITE_ZEROES: u32 = 13;
    pub const SECURE_ERASE: u32 = 14;
}

/// How a request is cut into descriptors.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    /// Header, data and status, each on its own pages.
    Plain,
    /// The data in pieces of this length, in an indirect table.
    Pieces(usize),
    /// Cut anywhere, at any alignment, and perhaps indirect, as this seed decides.
    Ragged(u64),
}

#[derive(Clone, Debug)]
pub struct Req {
    pub kind: u32,
    pub sector: u64,
    pub output: Vec<u8>,
    pub input_len: usize,
    pub layout: Layout,
}

impl Req {
    pub fn new(kind: u32, output: Vec<u8>, input_len: usize) -> Self {
        Self { kind, sector: 0, output, input_len, layout: Layout::Plain }
    }

    pub fn read(offset: u64, len: u64) -> Self {
        Self { sector: offset / 512, ..Self::new(kind::IN, Vec::new(), len as usize) }
    }

    pub fn write(offset: u64, data: &[u8]) -> Self {
        Self { sector: offset / 512, ..Self::new(kind::OUT, data.to_vec(), 0) }
    }

    pub fn flush() -> Self {
        Self::new(kind::FLUSH, Vec::new(), 0)
    }

    /// A request with ranges of an offset, a length, both in bytes, and flags.
    pub fn ranges(kind: u32, ranges: &[(u64, u64, u32)]) -> Self {
        let encode = |&(offset, len, flags): &(u64, u64, u32)| {
            (u128::from(offset / 512) | u128::from(len / 512) << 64 | u128::from(flags) << 96)
                .to_le_bytes()
        };
        Self::new(kind, ranges.iter().flat_map(encode).collect(), 0)
    }

    pub fn laid_out(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    pub fn header(&self) -> [u8; 16] {
        (u128::from(self.kind) | u128::from(self.sector) << 64).to_le_bytes()
    }

    /// The lengths of the readable pieces and of the writable ones.
    fn cut(&self) -> [Vec<usize>; 2] {
        let pieces =
            |len: usize, piece: usize| (0..len).step_by(piece).map(move |at| piece.min(len - at));
        let regular = |piece: usize| {
            [
                [16].into_iter().chain(pieces(self.output.len(), piece)).collect(),
                pieces(self.input_len, piece).chain([1]).collect(),
            ]
        };
        match self.layout {
            Layout::Plain => regular(usize::MAX),
            Layout::Pieces(piece) => regular(piece),
            Layout::Ragged(seed) => {
                let mut rng = fastrand::Rng::with_seed(seed);
                [16 + self.output.len(), self.input_len + 1].map(|len| {
                    let mut cuts: Vec<usize> =
                        (0..rng.usize(..3)).map(|_| rng.usize(..=len)).collect();
                    cuts.extend([0, rng.usize(..=len.min(20)), len]);
                    cuts.sort_unstable();
                    cuts.windows(2).map(|pair| pair[1] - pair[0]).collect()
                })
            }
        }
    }

    /// Puts the request in memory, with untouched bytes around each piece.
    pub fn place(&self, memory: &mut Memory) -> Placed {
        let [readable, writable] = self.cut();
        let content = [&self.header()[..], &self.output].concat();
        let mut content = &content[..];
        let (mut image, mut buffers) = (Vec::new(), Vec::new());
        for (index, len) in readable.iter().chain(&writable).copied().enumerate() {
            let start = match self.layout {
                Layout::Ragged(seed) => image.len() + 1 + (seed >> index) as usize % 61,
                Layout::Pieces(piece) => (image.len() + 1).next_multiple_of(piece.min(4096)),
                Layout::Plain => (image.len() + 1).next_multiple_of(4096),
            };
            let is_writable = index >= readable.len();
            // Whole slices, which are quick in an unoptimised build too.
            image.append(&mut vec![UNTOUCHED; start - image.len()]);
            match is_writable {
                true => image.append(&mut vec![UNTOUCHED; len]),
                false => image.extend_from_slice(content.split_off(..len).unwrap()),
            }
            buffers.push(Descriptor::new(
                start as u64,
                len as u32,
                if is_writable { WRITE } else { 0 },
            ));
        }
        image.resize(image.len() + 16, UNTOUCHED);
        let address = memory.allocate(image.len() as u64);
        memory.write(address, &image);
        buffers.iter_mut().for_each(|buffer| buffer.address += address);
        // As the specification allows, a table may follow some direct descriptors.
        let direct = match self.layout {
            Layout::Plain => usize::MAX,
            Layout::Pieces(_) => 0,
            Layout::Ragged(seed) => [0, 1, usize::MAX][seed as usize % 3],
        };
        Placed { address, image, direct: direct.min(buffers.len()), buffers }
    }
}

/// A request in guest memory.
pub struct Placed {
    address: u64,
    image: Vec<u8>,
    pub buffers: Vec<Descriptor>,
    /// How many of the buffers go in the ring's own table.
    pub direct: usize,
}

impl Placed {
    /// Frees the request, checks that only its writable bytes changed, and returns those.
    pub fn collect(mut self, memory: &mut Memory) -> Vec<u8> {
        let now = memory.read(self.address, self.image.len() as u64);
        let mut written = Vec::new();
        for buffer in self.buffers.iter().filter(|buffer| buffer.flags & WRITE != 0) {
            let start = (buffer.address - self.address) as usize;
            let range = start..start + buffer.len as usize;
            written.extend_from_slice(&now[range.clone()]);
            self.image[range.clone()].copy_from_slice(&now[range]);
        }
        assert!(now == self.image, "the device wrote outside the request's writable buffers");
        memory.release(self.address, self.image.len() as u64);
        written
    }
}
