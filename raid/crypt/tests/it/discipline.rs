use cairn_block::{IoResult, MAX_TRANSFER, Outcome, Request, Span};
use cairn_crypt::{Cipher, Crypt, MasterKey, Plain, SEGMENT_BYTES};
use cairn_engine::Node;
use cairn_kernels::{Units, Xts};
use cairn_sim::{Machine, Model, Rng, SimDisk, seeds};

use crate::random;

struct Bench {
    machine: Machine,
    disk: SimDisk,
    volume: Node,
}

fn master() -> MasterKey {
    MasterKey::generate(&random(1))
}

impl Bench {
    fn native(size_bytes: u64, cipher: Cipher) -> Self {
        let (machine, disk) = (Machine::new(0), SimDisk::new("A", size_bytes));
        Self {
            volume: Crypt::native(&machine.runtime, machine.drive(&disk), cipher, master()),
            machine,
            disk,
        }
    }

    fn plain(size_bytes: u64, sector_bytes: u32) -> Self {
        let (machine, disk) = (Machine::new(0), SimDisk::new("A", size_bytes));
        let plain = Plain { xts: Xts::new(&[7; 64]).unwrap(), sector_bytes, iv_offset: 1000 };
        Self { volume: Crypt::plain(&machine.runtime, machine.drive(&disk), plain), machine, disk }
    }

    fn submit(&self, request: Request) -> IoResult {
        self.machine.run(self.volume.submit(request)).unwrap()
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.submit(Request::Write { offset, buf: self.machine.buffer(bytes), fua: true }).unwrap();
    }

    fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let buf = self.machine.buffer(&vec![0xee; len]);
        self.submit(Request::Read { offset, buf: buf.clone() }).unwrap();
        buf.read().to_vec()
    }
}

#[test]
fn random_requests_read_back_in_every_form() {
    const SIZE: u64 = 256 << 10;
    seeds(12, |seed| {
        let (mut rng, mut model) = (Rng::new(seed), Model::new(SIZE));
        let bench = match seed % 4 {
            0 => Bench::native(SIZE, Cipher::Aes128Xts),
            1 => Bench::native(SIZE, Cipher::Aes256Xts),
            other => Bench::plain(SIZE, if other == 2 { 512 } else { 4096 }),
        };
        if seed % 4 >= 2 {
            bench.submit(Request::Zero { span: Span::new(0, SIZE), unmap: true, fua: false }).unwrap();
        }
        for _ in 0..40 {
            let span = Span::new(rng.range(0..448) * 512, rng.range(1..64) * 512);
            let version = if rng.one_in(3) {
                bench.submit(Request::Zero { span, unmap: rng.one_in(2), fua: rng.one_in(2) }).unwrap();
                model.zero(span)
            } else {
                let (version, bytes) = model.write(span);
                bench.write(span.offset, &bytes);
                version
            };
            model.acknowledge(version, false);
            model.check(0, &bench.read(0, SIZE as usize)).unwrap();
        }
    });
}

#[test]
fn each_half_tebibyte_has_its_own_key_far_past_16_tib() {
    let bench = Bench::native(100 << 40, Cipher::Aes256Xts);
    // 1, 17 and 33 share a place in the cache of keys.
    let segments = [1, 17, 33, 199];
    segments.iter().for_each(|segment| bench.write(segment * SEGMENT_BYTES - 512, &[0x11; 1024]));
    for segment in segments {
        assert_eq!(bench.read(segment * SEGMENT_BYTES - 512, 1024), [0x11; 1024]);
        for offset in [segment * SEGMENT_BYTES - 512, segment * SEGMENT_BYTES] {
            let mut stored = bench.disk.peek(offset, 512);
            let xts = Xts::new(&master().data_key(Cipher::Aes256Xts, offset / SEGMENT_BYTES)).unwrap();
            xts.decrypt(&mut stored, Units::sectors_from(offset / 512));
            assert_eq!(stored, [0x11; 512]);
        }
    }
}

#[test]
fn only_zeros_that_may_be_unmapped_show_on_the_disk() {
    let bench = Bench::native(1 << 20, Cipher::Aes256Xts);
    bench.write(0, &[1; 3 * 4096]);
    bench.write(0, &[0; 4096]);
    for (offset, unmap) in [(4096, false), (8192, true)] {
        bench.submit(Request::Zero { span: Span::new(offset, 4096), unmap, fua: true }).unwrap();
    }
    assert_eq!(
        [0, 4096, 8192].map(|offset| bench.disk.peek(offset, 4096) == [0; 4096]),
        [false, false, true]
    );
    assert_eq!(bench.read(0, 4 * 4096), [0; 4 * 4096]);
}

#[test]
fn a_shared_buffer_is_left_alone_even_with_the_layer_pool_empty() {
    let bench = Bench::native(4 << 20, Cipher::Aes256Xts);
    let shared = bench.machine.buffer(&vec![0x33; MAX_TRANSFER]);
    bench.submit(Request::Write { offset: 0, buf: shared.clone(), fua: false }).unwrap();
    let _hoard: Vec<_> = std::iter::from_fn(|| bench.machine.runtime.pools().layer.take(4096)).collect();
    bench.submit(Request::Write { offset: 2 << 20, buf: shared.clone(), fua: false }).unwrap();
    assert!(shared.read().iter().all(|&byte| byte == 0x33));
    assert!([0, 2 << 20].into_iter().all(|offset| bench.read(offset, MAX_TRANSFER) == *shared.read()));
}

#[test]
fn the_plain_form_counts_tweaks_in_512s_and_knows_no_holes() {
    let bench = Bench::plain((1 << 20) + 512, 4096);
    assert_eq!(bench.volume.size(), 1 << 20);
    bench.write(8192, &[0x44; 4096]);
    let span = Span::new(8192, 4096);
    bench.submit(Request::Trim { span, fua: true }).unwrap();
    let mut stored = bench.disk.peek(8192, 4096);
    Xts::new(&[7; 64]).unwrap().decrypt(&mut stored, Units { first_sector: 1016, unit_bytes: 4096 });
    assert_eq!(stored, [0x44; 4096]);
    assert_ne!(bench.read(0, 512), [0; 512]);
    assert_eq!(bench.submit(Request::Status { span }), Ok(Outcome::Extent { len: 4096, hole: false }));
}
