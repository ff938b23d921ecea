//! Times each kernel beside ISA-L or OpenSSL, in turns within one run, after checking that both give
//! the same bytes. The libraries are loaded at run time, so building needs neither.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::hint::black_box;
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};

use cairn_kernels::{Units, Xts, gf};

const TARGET_RATIO: f64 = 0.95;
const TURNS: usize = 41;
const TURN: Duration = Duration::from_millis(2);
const BLOCK: usize = 4096;
const STRIP: usize = 64 << 10;
const DATA_STRIPS: usize = 6;

unsafe extern "C" {
    fn dlopen(name: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

struct Library(*mut c_void);

impl Library {
    fn open(name: &CStr, package: &str) -> Self {
        const RTLD_NOW: c_int = 2;
        // SAFETY: the name is a C string.
        let handle = unsafe { dlopen(name.as_ptr(), RTLD_NOW) };
        assert!(!handle.is_null(), "cannot load {name:?}; install the package {package}");
        Self(handle)
    }

    /// Safety: `F` is the function's pointer type.
    unsafe fn function<F>(&self, name: &CStr) -> F {
        // SAFETY: the library is never closed, and the caller vouches for the type.
        unsafe {
            let address = dlsym(self.0, name.as_ptr());
            assert!(!address.is_null(), "the library has no {name:?}");
            std::mem::transmute_copy(&address)
        }
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(4096))]
struct Strip([u8; STRIP]);

/// The data strips, and two more for results.
struct Stripe(Vec<Strip>);

impl Stripe {
    fn new() -> Self {
        let byte = |n: usize| (n.pow(2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        Self(
            (0..DATA_STRIPS + 2)
                .map(|strip| Strip(std::array::from_fn(|i| byte(strip * STRIP + i))))
                .collect(),
        )
    }

    fn split(&mut self) -> ([&[u8]; DATA_STRIPS], &mut [u8], &mut [u8]) {
        let [data @ .., first, second] = &mut self.0[..] else { unreachable!() };
        (std::array::from_fn(|i| &data[i].0[..]), &mut first.0, &mut second.0)
    }

    fn pointers(&mut self) -> [*mut u8; DATA_STRIPS + 2] {
        let first = self.0.as_mut_ptr();
        std::array::from_fn(|i| first.wrapping_add(i).cast())
    }
}

type Work<'a> = &'a dyn Fn(&mut Stripe);

fn gigabytes_per_second(bytes: usize, stripe: &mut Stripe, work: Work<'_>) -> f64 {
    let (start, mut runs) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        work(black_box(stripe));
        runs += 1;
    }
    (runs * bytes) as f64 / start.elapsed().as_nanos() as f64
}

/// Prints one row: the medians, and the quartiles of the ratio between neighbouring turns.
fn compare(job: &str, peer: &str, bytes: usize, sides: [Work<'_>; 2]) {
    let [ours, theirs] = sides.map(|work| {
        let mut stripe = Stripe::new();
        work(&mut stripe);
        stripe.0.iter().map(|strip| strip.0.to_vec()).collect::<Vec<_>>()
    });
    assert!(ours == theirs, "{job}: the result differs from {peer}'s");

    let mut stripe = Stripe::new();
    let turns = [(); TURNS].map(|()| sides.map(|work| gigabytes_per_second(bytes, &mut stripe, work)));
    let quartiles = |mut values: [f64; TURNS]| {
        values.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quartile| values[TURNS * quartile / 4])
    };
    let [ours, theirs] = [0, 1].map(|side| quartiles(turns.map(|turn| turn[side]))[1]);
    let [low, ratio, high] = quartiles(turns.map(|[ours, theirs]| ours / theirs));
    let verdict = if ratio >= TARGET_RATIO { "met" } else { "missed" };
    println!("| {job} | {ours:.1} | {peer} {theirs:.1} | {ratio:.2} ({low:.2} to {high:.2}) | {verdict} |");
}

fn parity(isal: &Library) {
    type Generate = unsafe extern "C" fn(c_int, c_int, *const *mut u8) -> c_int;
    // SAFETY: both are declared so in ISA-L's raid.h.
    let [xor_gen, pq_gen] = [c"xor_gen", c"pq_gen"].map(|name| unsafe { isal.function::<Generate>(name) });
    let theirs = |generate: Generate, parities: usize, stripe: &mut Stripe| {
        let (strips, pointers) = ((DATA_STRIPS + parities) as c_int, stripe.pointers());
        // SAFETY: the pointers are to that many aligned strips.
        assert_eq!(unsafe { generate(strips, STRIP as c_int, pointers.as_ptr()) }, 0);
    };
    let xor = |stripe: &mut Stripe| {
        let (data, p, _) = stripe.split();
        cairn_kernels::xor(p, &data);
    };
    let pq = |stripe: &mut Stripe| {
        let (data, p, q) = stripe.split();
        cairn_kernels::pq(p, q, &data);
    };
    compare("XOR of 6 x 64 KiB", "ISA-L", DATA_STRIPS * STRIP, [&xor, &|stripe| theirs(xor_gen, 1, stripe)]);
    compare("P+Q of 6 x 64 KiB", "ISA-L", DATA_STRIPS * STRIP, [&pq, &|stripe| theirs(pq_gen, 2, stripe)]);
}

/// The strips stand for data blocks 2 to 5, P and Q. Blocks 0 and 1 are wanted.
fn recovery(isal: &Library) {
    type Prepare = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
    type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *mut u8, *const *mut u8);
    // SAFETY: both are declared so in ISA-L's erasure_code.h.
    let (prepare, encode) =
        unsafe { (isal.function::<Prepare>(c"ec_init_tables"), isal.function::<Encode>(c"ec_encode_data")) };
    let matrix = [gf::exp(1), gf::exp(0)].map(|other| {
        let [a, b, c, d] = [2, 3, 4, 5].map(|block| other ^ gf::exp(block));
        [a, b, c, d, other, 1].map(|weight| gf::mul(weight, gf::inverse(gf::exp(0) ^ gf::exp(1))))
    });
    let mut tables = [0; 32 * 2 * DATA_STRIPS];
    // SAFETY: the tables take 32 bytes for each element of the matrix.
    unsafe { prepare(DATA_STRIPS as c_int, 2, matrix.as_ptr().cast(), tables.as_mut_ptr()) };
    let theirs = |stripe: &mut Stripe| {
        let all = stripe.pointers();
        // SAFETY: the pointers are to six strips of input and two of output.
        unsafe {
            encode(
                STRIP as c_int,
                DATA_STRIPS as c_int,
                2,
                tables.as_ptr(),
                all.as_ptr(),
                all[DATA_STRIPS..].as_ptr(),
            )
        };
    };
    let ours = |stripe: &mut Stripe| {
        let ([survivors @ .., p, q], first, second) = stripe.split();
        cairn_kernels::recover_two([(0, first), (1, second)], p, q, &survivors);
    };
    compare("Recover 2 of 6 x 64 KiB", "ISA-L", DATA_STRIPS * STRIP, [&ours, &theirs]);
}

fn crc(isal: &Library) {
    // SAFETY: it is declared so in ISA-L's crc.h.
    let crc32_iscsi =
        unsafe { isal.function::<unsafe extern "C" fn(*const u8, c_int, c_uint) -> c_uint>(c"crc32_iscsi") };
    let each_block = |stripe: &mut Stripe, crc: &dyn Fn(&[u8]) -> u32| {
        let (data, sums, _) = stripe.split();
        let blocks = data.iter().flat_map(|strip| strip.chunks(BLOCK));
        blocks.zip(sums.as_chunks_mut().0).for_each(|(block, sum)| *sum = crc(block).to_le_bytes());
    };
    // SAFETY: the pointer and the length are those of a slice.
    let theirs = |block: &[u8]| !unsafe { crc32_iscsi(block.as_ptr(), block.len() as c_int, !0) };
    let sides: [Work<'_>; 2] =
        [&|stripe| each_block(stripe, &cairn_kernels::crc32c), &|stripe| each_block(stripe, &theirs)];
    compare("CRC32C of 4 KiB blocks", "ISA-L", DATA_STRIPS * STRIP, sides);
}

fn xts(openssl: &Library) {
    type Get = unsafe extern "C" fn() -> *mut c_void;
    type Init =
        unsafe extern "C" fn(*mut c_void, *mut c_void, *mut c_void, *const u8, *const u8, c_int) -> c_int;
    type Update = unsafe extern "C" fn(*mut c_void, *mut u8, *mut c_int, *const u8, c_int) -> c_int;
    let key: [u8; 64] = std::array::from_fn(|i| i as u8);
    let xts = Xts::new(&key).expect("two AES-256 keys");
    // One unit for the whole strip spares OpenSSL the cost of setting each sector's tweak.
    for (encrypt, unit_bytes) in [(true, 512), (true, STRIP), (false, STRIP)] {
        // SAFETY: the functions are declared so in OpenSSL's evp.h, and the key has the cipher's length.
        let (context, init, update) = unsafe {
            let [context, cipher] =
                [c"EVP_CIPHER_CTX_new", c"EVP_aes_256_xts"].map(|name| openssl.function::<Get>(name)());
            let init = openssl.function::<Init>(c"EVP_CipherInit_ex");
            assert_eq!(init(context, cipher, null_mut(), key.as_ptr(), null(), encrypt.into()), 1);
            (context, init, openssl.function::<Update>(c"EVP_CipherUpdate"))
        };
        let theirs = |stripe: &mut Stripe| {
            for (i, unit) in stripe.split().1.chunks_mut(unit_bytes).enumerate() {
                let (tweak, data) = (((i * unit_bytes / 512) as u128).to_le_bytes(), unit.as_mut_ptr());
                // SAFETY: the tweak is 16 bytes, and the cipher may work in place.
                unsafe {
                    init(context, null_mut(), null_mut(), null(), tweak.as_ptr(), encrypt.into());
                    update(context, data, &mut 0, data, unit_bytes as c_int);
                }
            }
        };
        let (verb, work) = if encrypt {
            ("encrypt", Xts::encrypt as fn(&Xts, &mut [u8], Units))
        } else {
            ("decrypt", Xts::decrypt as _)
        };
        let ours = |stripe: &mut Stripe| work(&xts, stripe.split().1, Units { first_sector: 0, unit_bytes });
        compare(&format!("AES-256-XTS {verb}, {unit_bytes}-byte units"), "OpenSSL", STRIP, [&ours, &theirs]);
    }
}

fn main() {
    let start = Instant::now();
    cairn_kernels::calibrate(&|| start.elapsed().as_nanos() as u64);
    println!("Calibration took {:.1?} and chose:", start.elapsed());
    cairn_kernels::choices().iter().for_each(|choice| println!("- {choice:#}"));

    println!("\n| Kernel | Cairn, GB/s | Peer, GB/s | Ratio (quartiles) | Target {TARGET_RATIO} |");
    println!("| --- | --- | --- | --- | --- |");
    let isal = Library::open(c"libisal.so.2", "libisal2");
    parity(&isal);
    recovery(&isal);
    crc(&isal);
    xts(&Library::open(c"libcrypto.so.3", "openssl"));
}
