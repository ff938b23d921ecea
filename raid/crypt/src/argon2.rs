//! Argon2 version 1.3 (RFC 9106) that lets other work run meanwhile.
//!
//! The `argon2` crate can neither yield nor work in scattered memory, so it is the tests' reference.

use alloc::vec::Vec;
use core::hint::black_box;

use blake2::Blake2bVarCore;
use blake2::digest::block_api::{UpdateCore, VariableOutputCore};
use blake2::digest::block_buffer::LazyBuffer;
use cairn_engine::Runtime;
use zerocopy::IntoBytes;
use zeroize::{Zeroize, Zeroizing};

use crate::Secret;

const VERSION: u32 = 0x13;
const SLICES: usize = 4;
const BLOCK_WORDS: usize = 128;
/// About a millisecond's worth under emulation.
const BLOCKS_PER_TURN: usize = 128;
/// Memory is taken in pieces, so that a fragmented heap will do.
const PIECE_BLOCKS: usize = 256;
/// Left on the heap for everything else, since any other failed allocation is fatal.
const HEADROOM_PIECES: usize = 32;
const MAX_LANES: u32 = 255;

/// One KiB. The words are little-endian, like the machine.
type Block = [u64; BLOCK_WORDS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argon2Kind {
    I = 1,
    Id = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KdfError {
    #[error(
        "the key's cost is too high for this machine's memory: it needs {needed_mib} MiB, and {available_mib} MiB can be spared"
    )]
    Memory { needed_mib: usize, available_mib: usize },
    #[error("Argon2 needs 1 to {MAX_LANES} lanes, at least one pass, and at least 8 KiB for each lane")]
    Parameters,
}

#[derive(Clone, Copy, Debug)]
pub struct Argon2 {
    pub kind: Argon2Kind,
    pub cost: Cost,
    /// A cost above this is refused, as is one that the heap cannot meet.
    pub memory_limit_bytes: usize,
}

impl Argon2 {
    /// Fills `key`, which is 4 bytes or more. The caller bounds the passes.
    pub async fn derive(
        &self,
        runtime: &Runtime,
        password: &[u8],
        salt: &[u8],
        key: &mut [u8],
    ) -> Result<(), KdfError> {
        let Cost { memory_kib, passes, lanes } = self.cost;
        if !(1..=MAX_LANES).contains(&lanes) || passes == 0 || memory_kib < 8 * lanes || key.len() < 4 {
            return Err(KdfError::Parameters);
        }
        let lanes = lanes as usize;
        let shape = Shape { lanes, segment_blocks: memory_kib as usize / (SLICES * lanes) };
        let mut memory = Memory::reserve(lanes * shape.lane_blocks(), self.memory_limit_bytes)?;
        memory.zero(runtime).await;

        let seed = self.seed(password, salt, key.len());
        for (lane, column) in (0..lanes).flat_map(|lane| [(lane, 0), (lane, 1)]) {
            let input: [&[u8]; 3] = [&*seed, &(column as u32).to_le_bytes(), &(lane as u32).to_le_bytes()];
            long_hash(input, memory.block_mut(lane * shape.lane_blocks() + column).as_mut_bytes());
        }
        for (pass, slice) in (0..passes).flat_map(|pass| (0..SLICES).map(move |slice| (pass, slice))) {
            for lane in 0..lanes {
                self.fill_segment(runtime, &mut memory, shape, Segment { pass, slice, lane }).await;
            }
        }
        let mut last = Zeroizing::new([0; BLOCK_WORDS]);
        (1..=lanes).for_each(|lane| xor_into(&mut last, memory.block(lane * shape.lane_blocks() - 1)));
        long_hash([last.as_bytes(), &[], &[]], key);
        memory.release(runtime).await;
        Ok(())
    }

    /// H0 of section 3.2, with no secret and no associated data.
    fn seed(&self, password: &[u8], salt: &[u8], key_bytes: usize) -> Secret<64> {
        let Cost { memory_kib, passes, lanes } = self.cost;
        let head =
            [lanes, key_bytes as u32, memory_kib, passes, VERSION, self.kind as u32, password.len() as u32];
        let mut seed = Secret::zeroed();
        blake2b(&[head.as_bytes(), password, (salt.len() as u32).as_bytes(), salt, &[0; 8]], &mut *seed);
        seed
    }

    async fn fill_segment(&self, runtime: &Runtime, memory: &mut Memory, shape: Shape, segment: Segment) {
        let Segment { pass, slice, lane } = segment;
        let lane_blocks = shape.lane_blocks();
        let by_counter = self.kind == Argon2Kind::I || (pass == 0 && slice < SLICES / 2);
        let first = if (pass, slice) == (0, 0) { 2 } else { 0 };
        let mut addresses = [0; BLOCK_WORDS];
        for index in first..shape.segment_blocks {
            if by_counter && (index == first || index % BLOCK_WORDS == 0) {
                addresses = self.addresses(shape, segment, index / BLOCK_WORDS + 1);
            }
            let column = slice * shape.segment_blocks + index;
            let previous =
                memory.block(lane * lane_blocks + column.checked_sub(1).unwrap_or(lane_blocks - 1));
            let random = if by_counter { addresses[index % BLOCK_WORDS] } else { previous[0] };
            let mixed = compress(previous, memory.block(shape.reference(segment, index, random)));
            // Memory starts as zeros, so the first pass needs no case of its own.
            xor_into(memory.block_mut(lane * lane_blocks + column), &mixed);
            if (index + 1) % BLOCKS_PER_TURN == 0 {
                runtime.yield_now().await;
            }
        }
        runtime.yield_now().await;
    }

    /// Section 3.4.1.2.
    fn addresses(&self, shape: Shape, Segment { pass, slice, lane }: Segment, counter: usize) -> Block {
        let (blocks, passes) = (shape.lanes * shape.lane_blocks(), self.cost.passes as usize);
        let fields = [pass as usize, lane, slice, blocks, passes, self.kind as usize, counter];
        let (mut input, zero) = ([0; BLOCK_WORDS], [0; BLOCK_WORDS]);
        input[..fields.len()].copy_from_slice(&fields.map(|field| field as u64));
        compress(&zero, &compress(&zero, &input))
    }
}

#[derive(Clone, Copy)]
struct Shape {
    lanes: usize,
    segment_blocks: usize,
}

#[derive(Clone, Copy)]
struct Segment {
    pass: u32,
    slice: usize,
    lane: usize,
}

impl Shape {
    fn lane_blocks(self) -> usize {
        SLICES * self.segment_blocks
    }

    /// The earlier block that the segment's block `index` draws on (section 3.4.2).
    fn reference(self, Segment { pass, slice, lane }: Segment, index: usize, random: u64) -> usize {
        let other_lane = if (pass, slice) == (0, 0) { lane } else { (random >> 32) as usize % self.lanes };
        let (first_slice, slices) = if pass == 0 { (0, slice) } else { (slice + 1, SLICES - 1) };
        let finished = slices * self.segment_blocks;
        let choices =
            if other_lane == lane { finished + index - 1 } else { finished - usize::from(index == 0) };
        let skew = (u64::from(random as u32).pow(2) >> 32) as usize;
        let column = first_slice * self.segment_blocks + choices - 1 - ((choices * skew) >> 32);
        other_lane * self.lane_blocks() + column % self.lane_blocks()
    }
}

struct Memory(Vec<Vec<Block>>);

impl Memory {
    fn reserve(blocks: usize, limit_bytes: usize) -> Result<Self, KdfError> {
        const PIECES_PER_MIB: usize = 1024 / PIECE_BLOCKS;
        let wanted = blocks.div_ceil(PIECE_BLOCKS);
        let short =
            |available_mib| KdfError::Memory { needed_mib: wanted.div_ceil(PIECES_PER_MIB), available_mib };
        let mut pieces = Vec::new();
        if blocks > limit_bytes / size_of::<Block>()
            || pieces.try_reserve_exact(wanted + HEADROOM_PIECES).is_err()
        {
            return Err(short(limit_bytes >> 20));
        }
        while pieces.len() < wanted + HEADROOM_PIECES {
            let mut piece = Vec::new();
            if piece.try_reserve_exact(PIECE_BLOCKS).is_err() {
                return Err(short(pieces.len().saturating_sub(HEADROOM_PIECES) / PIECES_PER_MIB));
            }
            pieces.push(piece);
        }
        pieces.truncate(wanted);
        Ok(Self(pieces))
    }

    async fn zero(&mut self, runtime: &Runtime) {
        for piece in &mut self.0 {
            piece.resize(PIECE_BLOCKS, [0; BLOCK_WORDS]);
            runtime.yield_now().await;
        }
    }

    async fn release(mut self, runtime: &Runtime) {
        while let Some(piece) = self.0.pop() {
            wipe(piece);
            runtime.yield_now().await;
        }
    }

    fn block(&self, index: usize) -> &Block {
        &self.0[index / PIECE_BLOCKS][index % PIECE_BLOCKS]
    }

    fn block_mut(&mut self, index: usize) -> &mut Block {
        &mut self.0[index / PIECE_BLOCKS][index % PIECE_BLOCKS]
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.0.drain(..).for_each(wipe);
    }
}

fn wipe(mut piece: Vec<Block>) {
    piece.as_flattened_mut().fill(0);
    black_box(&mut piece);
}

fn xor_into(sum: &mut Block, block: &Block) {
    sum.iter_mut().zip(block).for_each(|(sum, word)| *sum ^= word);
}

/// G of section 3.5.
fn compress(x: &Block, y: &Block) -> Block {
    let sum: Block = core::array::from_fn(|i| x[i] ^ y[i]);
    let mut block = sum;
    (0..8).for_each(|row| permute(&mut block, |i| 16 * row + i));
    (0..8).for_each(|column| permute(&mut block, |i| 16 * (i / 2) + 2 * column + i % 2));
    xor_into(&mut block, &sum);
    block
}

/// P of section 3.6, on the 16 words at `position`.
#[inline(always)]
fn permute(block: &mut Block, position: impl Fn(usize) -> usize) {
    let add =
        |a: u64, b: u64| a.wrapping_add(b).wrapping_add((u64::from(a as u32) * u64::from(b as u32)) << 1);
    for diagonal in 0..2 {
        for column in 0..4 {
            let at = [0, 1, 2, 3].map(|row| position(4 * row + (column + diagonal * row) % 4));
            let [mut a, mut b, mut c, mut d] = at.map(|i| block[i]);
            for (first, second) in [(32, 24), (16, 63)] {
                a = add(a, b);
                d = (d ^ a).rotate_right(first);
                c = add(c, d);
                b = (b ^ c).rotate_right(second);
            }
            [block[at[0]], block[at[1]], block[at[2]], block[at[3]]] = [a, b, c, d];
        }
    }
}

/// BLAKE2b with a digest as long as `digest`, which is at most 64 bytes.
fn blake2b(input: &[&[u8]], digest: &mut [u8]) {
    let mut core = Blake2bVarCore::new(digest.len()).expect("the digest is at most 64 bytes");
    let (mut buffer, mut full) = (LazyBuffer::default(), Default::default());
    input.iter().for_each(|piece| buffer.digest_blocks(piece, |blocks| core.update_blocks(blocks)));
    core.finalize_variable_core(&mut buffer, &mut full);
    digest.copy_from_slice(&full[..digest.len()]);
    full.zeroize();
}

/// H' of section 3.3.
fn long_hash([a, b, c]: [&[u8]; 3], mut output: &mut [u8]) {
    let mut link = Zeroizing::new([0; 64]);
    blake2b(&[(output.len() as u32).as_bytes(), a, b, c], &mut link[..output.len().min(64)]);
    while output.len() > 64 {
        let (head, rest) = output.split_at_mut(32);
        head.copy_from_slice(&link[..32]);
        output = rest;
        blake2b(&[&*link.clone()], &mut link[..output.len().min(64)]);
    }
    output.copy_from_slice(&link[..output.len()]);
}
