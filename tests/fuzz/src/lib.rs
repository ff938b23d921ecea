//! What the targets share. The rigs are those of the crates' own tests.

#[path = "../../../net/tests/it/allocations.rs"]
pub mod allocations;
#[path = "../../../kernel/appliance/tests/it/bench.rs"]
pub mod bench;
#[path = "../../../raid/foreign/tests/it/rig.rs"]
pub mod foreign_rig;
#[path = "../../../net/tests/it/lan.rs"]
pub mod lan;

use cairn_block::{BufPool, Instant, Mac};
use cairn_stream::{ConnectionId, Ends, Flow, MIN_BUFFER_BYTES, Pipe, TcpServer};

/// The same pool for every run, so that a leak shows.
pub fn pool() -> BufPool {
    thread_local!(static POOL: BufPool = BufPool::new(24 << 20));
    let pool = POOL.with(Clone::clone);
    assert_eq!(pool.free_bytes(), pool.capacity(), "the last run gave all its buffers back");
    pool
}

/// Plays a client that sends `input` in pieces and reads all answers. `between` runs on each turn.
pub fn converse<S: TcpServer>(server: &mut S, input: &[u8], piece: usize, mut between: impl FnMut(&mut S)) {
    const MAX_TURNS_FOR_PIECE: usize = 64;
    let (id, now, mut pipe) = (ConnectionId(0), Instant::ZERO, Pipe::new(MIN_BUFFER_BYTES));
    let (local, peer) = ("192.0.2.1:1".parse().unwrap(), "192.0.2.2:2".parse().unwrap());
    assert!(server.accept(id, Ends { local, peer, peer_mac: Mac::default() }, now));
    'pieces: for piece in input.chunks(piece.max(1)).chain([&[][..]]) {
        pipe.input.extend(piece);
        pipe.input_finished = piece.is_empty();
        for _ in 0..MAX_TURNS_FOR_PIECE {
            if server.serve(id, &mut pipe, now) != Flow::Open {
                break 'pieces;
            }
            between(server);
            let mut ready = Vec::new();
            server.poll(now, &mut ready);
            if pipe.output.drain(..).len() == 0 && ready.is_empty() {
                break;
            }
        }
    }
    server.closed(id, now);
}

/// Cuts `input` into records, each after a byte that gives its length.
pub fn records(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = usize::from(*input.split_off_first()?);
        input.split_off(..len.min(input.len()))
    })
}

/// Applies a record to a sound sample: two bytes say where, and the rest is written there.
pub fn patch(sample: &mut [u8], record: &[u8]) {
    if let Some((&at, bytes)) = record.split_first_chunk() {
        let at = usize::from(u16::from_le_bytes(at)) % sample.len();
        sample[at..].iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    }
}

/// `front`, filled up with zeros.
pub fn padded<const N: usize>(front: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| front.get(index).copied().unwrap_or(0))
}
