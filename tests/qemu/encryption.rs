//! Encrypted volumes in the booted image.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use cairn_tests::nbd::Request;
use cairn_tests::{Bus, Cairn, Disk, KIB, Lab, MIB, Page, Vm, host, object, pattern};

const PASSPHRASE: &str = "gr\u{fc}ne Wiese \u{1f511} \"quoted\" a=b";
const CHEAP: &str = "memory=1M time=1";
const DATA_BYTES: u64 = MIB;

fn from_hex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|i| u8::from_str_radix(&text[i..i + 2], 16).unwrap()).collect()
}

/// Decodes a recovery key as `docs/encryption.md` says, to hexadecimal.
fn master_key(recovery_key: &str) -> String {
    let digit = |character| "0123456789ABCDEFGHJKMNPQRSTVWXYZ".find(character).unwrap() as u64;
    let group = |text: &str| text.chars().fold(0, |value, character| value << 5 | digit(character));
    recovery_key.split('-').map(|text| format!("{:08x}", group(text) >> 8)).collect()
}

fn data_key_by_openssl(recovery_key: &str) -> String {
    let key = format!("hexkey:{}", master_key(recovery_key));
    host("sh", &["-c", &Page::read("encryption.md").block("openssl kdf").replace("hexkey:M", &key)])
        .trim()
        .replace(':', "")
        .to_lowercase()
}

/// The `openssl` command has no XTS, so this calls its library.
fn decrypt_by_openssl(key: &[u8; 64], sector: u64, stored: &[u8; 512]) -> [u8; 512] {
    type Pointer = *mut c_void;
    unsafe fn function<F>(name: &CStr) -> F {
        // SAFETY: both names are C strings, and the caller vouches for the type.
        unsafe {
            let address =
                libc::dlsym(libc::dlopen(c"libcrypto.so.3".as_ptr(), libc::RTLD_NOW), name.as_ptr());
            assert!(!address.is_null(), "OpenSSL 3 is not installed");
            std::mem::transmute_copy(&address)
        }
    }
    let (tweak, mut plain) = (u128::from(sector).to_le_bytes(), [0; 512]);
    // SAFETY: the functions are declared so in evp.h, and the buffers have the cipher's lengths.
    unsafe {
        let [context, cipher] = [c"EVP_CIPHER_CTX_new", c"EVP_aes_256_xts"]
            .map(|name| function::<extern "C" fn() -> Pointer>(name)());
        let init: extern "C" fn(Pointer, Pointer, Pointer, *const u8, *const u8) -> c_int =
            function(c"EVP_DecryptInit_ex");
        let update: extern "C" fn(Pointer, *mut u8, *mut c_int, *const u8, c_int) -> c_int =
            function(c"EVP_DecryptUpdate");
        assert_eq!(init(context, cipher, null_mut(), key.as_ptr(), tweak.as_ptr()), 1);
        assert_eq!(update(context, plain.as_mut_ptr(), &mut 0, stored.as_ptr(), 512), 1);
        function::<extern "C" fn(Pointer)>(c"EVP_CIPHER_CTX_free")(context);
    }
    plain
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    // SAFETY: the pointers and lengths are those of slices.
    let found = unsafe {
        libc::memmem(haystack.as_ptr().cast(), haystack.len(), needle.as_ptr().cast(), needle.len())
    };
    !found.is_null()
}

/// The names of the secrets of which `bytes` holds 16 bytes or more.
fn leaks<'a>(bytes: &[u8], secrets: &[(&'a str, Vec<u8>)]) -> Vec<&'a str> {
    let leaked = |secret: &[u8]| secret.chunks_exact(16).any(|part| contains(bytes, part));
    secrets.iter().filter(|(_, secret)| leaked(secret)).map(|(name, _)| *name).collect()
}

fn memory(cairn: &mut Cairn, lab: &Lab, bytes: u64) -> Vec<u8> {
    let path = lab.path("memory");
    cairn.qmp("pmemsave", object! { val: 0, size: bytes, filename: path.to_str().unwrap() });
    std::fs::read(path).unwrap()
}

fn last_word(said: &str) -> String {
    said.split_whitespace().last().unwrap().into()
}

#[track_caller]
fn assert_refused(cairn: &mut Cairn, line: &str, typed: &[&str], cause: &str) {
    let said = cairn.attempt(line, typed).expect_err(line);
    assert!(said.contains(cause), "{line}: {said}");
}

#[test]
fn only_ciphertext_is_stored_and_a_lock_leaves_no_key_in_memory() {
    let lab = Lab::new();
    let disks = lab.disks(5, 32 * MIB);
    let mut cairn = Vm::new().disks(&disks).memory_mib(128).boot();
    cairn.run_with("volume create vault raid5 d0 d1 d2 encrypt=on", &[PASSPHRASE; 2]);
    assert!(cairn.json("key list vault")[0]["memory"].as_u64() >= Some(19 * MIB));
    cairn.run("export add vault nbd");
    let mut vault = cairn.nbd("vault");
    vault.fill(1, 0, DATA_BYTES);
    // Less than a stripe, so that it passes through the log.
    let note = b"plain text that must never reach a member. ".repeat(12)[..512].to_vec();
    vault.call(Request::Write { offset: 8 * MIB + 512, data: &note, fua: true }).unwrap();
    vault.fill(2, 4 * MIB, 256 * KIB);
    vault.call(Request::Trim { offset: 4 * MIB, len: 256 << 10 }).unwrap();
    assert!(vault.read(4 * MIB, MIB as usize).unwrap().iter().all(|&byte| byte == 0));

    let recovery_key = last_word(&cairn.run_with("key export vault", &[PASSPHRASE]));
    let data_key = last_word(&cairn.run_with("key export vault --data-keys", &[&recovery_key]));
    assert_eq!(data_key, data_key_by_openssl(&recovery_key));
    let secrets = [
        ("master key", from_hex(&master_key(&recovery_key))),
        ("data key", from_hex(&data_key)),
        ("data key as text", data_key.clone().into_bytes()),
        ("recovery key", recovery_key.clone().into_bytes()),
        ("passphrase", PASSPHRASE.into()),
    ];
    assert!(leaks(&memory(&mut cairn, &lab, 128 * MIB), &secrets).contains(&"data key"));
    cairn.run("volume lock vault");
    assert_eq!(leaks(&memory(&mut cairn, &lab, 128 * MIB), &secrets), [""; 0]);
    assert!(vault.read(0, 512).is_err());

    // The jobs need no key.
    cairn.run("disk fail d1");
    for line in ["volume replace vault d1 d3", "volume wait vault", "volume scrub vault", "volume wait vault"]
    {
        cairn.run(line);
    }
    let shown = cairn.json("volume show vault");
    assert!(shown["state"] == "locked" && shown["unrecoverable"] == 0, "{shown}");
    cairn.run("disk fail d0");
    assert_refused(&mut cairn, "volume unlock vault", &["grune Wiese"], "wrong passphrase");

    // Another volume answers, again and again, in the middle of an unlock.
    cairn.run("volume create other concat d4");
    cairn.run("export add other nbd");
    let mut other = cairn.nbd("other");
    cairn.send("volume unlock vault\r");
    cairn.read_until("passphrase: ");
    let verdicts = |cairn: &Cairn| cairn.transcript().matches("\nok").count();
    let (before, mut answers) = (verdicts(&cairn), 0);
    cairn.send(format!("{PASSPHRASE}\r"));
    while verdicts(&cairn) == before {
        other.read(0, 4096).unwrap();
        answers += 1;
    }
    assert!(answers >= 10, "{answers} answers during the unlock");
    cairn.read_until("\nok");
    cairn.prompt();
    cairn.nbd("vault").verify(1, 0, DATA_BYTES);
    cairn.run("log");
    assert!(!cairn.transcript().contains("Wiese"));
    cairn.shutdown();

    let members: Vec<u8> = disks[..4].iter().flat_map(|disk| disk.read(0, 32 * MIB as usize)).collect();
    let plain_texts = [("note", note[..64].to_vec()), ("pattern", pattern(1, 4096, 64))];
    assert_eq!([leaks(&members, &secrets), leaks(&members, &plain_texts)].concat(), [""; 0]);
    let key = from_hex(&data_key).try_into().unwrap();
    let stored = || members.as_chunks::<512>().0.iter().filter(|sector| **sector != [0; 512]);
    for (offset, plain) in
        [(0, pattern(1, 0, 512)), (700 * KIB, pattern(1, 700 * KIB, 512)), (8 * MIB + 512, note)]
    {
        assert!(
            stored().any(|sector| decrypt_by_openssl(&key, offset / 512, sector)[..] == plain),
            "at {offset}"
        );
    }
}

#[test]
fn a_smaller_and_older_machine_opens_what_it_can() {
    let lab = Lab::new();
    let disks = lab.disks(3, 32 * MIB);
    let mut cairn = Vm::new().disks(&disks).memory_mib(256).boot();
    cairn.run_with(
        &format!("volume create vault raid1 d0 d1 encrypt=on cipher=aes-128-xts {CHEAP}"),
        &["first"; 2],
    );
    cairn.run("export add vault nbd");
    cairn.nbd("vault").fill(1, 0, 256 * KIB);
    let recovery_key = last_word(&cairn.run_with("key export vault", &["first"]));
    assert_refused(&mut cairn, "key remove vault 0", &[], "last working key");
    assert_refused(&mut cairn, "key add vault memory=1G", &[], "too high for this machine's memory");
    assert_refused(&mut cairn, "key add vault", &["first", "one", "another"], "differ");
    cairn.run_with(&format!("key change vault {CHEAP}"), &["first", "second", "second"]);
    cairn.run_with(&format!("key add vault {CHEAP}"), &["second", "third", "third"]);
    assert_refused(&mut cairn, "key remove vault 1", &["third"], "wrong passphrase");
    cairn.run_with("key remove vault --yes", &["third"]);
    assert_refused(&mut cairn, "key export vault", &["first"], "wrong passphrase");
    cairn.run_with("key add vault memory=72M time=1", &[&recovery_key, "costly", "costly"]);
    assert_eq!(cairn.json("key list vault").len(), 2);
    cairn.kill();

    // It has neither AES-NI nor RDRAND.
    let old = || Vm::new().disks(&disks).memory_mib(128).cpu("qemu64");
    let mut cairn = old().boot();
    assert_eq!(cairn.json("volume show vault")["state"], "locked");
    assert_refused(
        &mut cairn,
        "volume create new concat d2 encrypt=on",
        &[],
        "no hardware source of random numbers",
    );
    assert_refused(&mut cairn, "volume unlock vault", &["costly"], "too high for this machine's memory");
    let slip = format!("{}U{}", &recovery_key[..20], &recovery_key[21..]);
    assert_refused(&mut cairn, "volume unlock vault", &[&slip], "typing error in group 3");
    for typed in [recovery_key.to_lowercase(), "second".into()] {
        cairn.run_with("volume unlock vault", &[&typed]);
        cairn.nbd("vault").verify(1, 0, 256 * KIB);
        cairn.run("volume lock vault");
    }
    cairn.kill();

    let mut cairn = old().args(&["-device", "virtio-rng-pci"]).boot();
    cairn.run_with(&format!("volume create new concat d2 encrypt=on {CHEAP}"), &["first"; 2]);
}

#[test]
fn a_key_disk_unlocks_at_boot_or_when_it_is_plugged_in() {
    let lab = Lab::new();
    let disks = lab.disks(2, 32 * MIB);
    let [key, other_key] = ["KEY", "OTHER"].map(|serial| lab.disk(serial, MIB).on(Bus::Scsi));
    let boot = |keys: &[&Disk]| Vm::new().disks(&disks).disks(keys.iter().copied()).boot();

    let mut cairn = boot(&[&key, &other_key]);
    assert_refused(
        &mut cairn,
        "volume create vault concat d0 encrypt=on keydisk=d0",
        &[],
        "both a member and",
    );
    cairn.run("volume create vault concat d0 encrypt=on keydisk=KEY");
    cairn.run("volume create other concat d1 encrypt=on keydisk=OTHER");
    cairn.run("export add vault nbd");
    cairn.nbd("vault").fill(1, 0, 256 * KIB);
    assert_refused(&mut cairn, "disk erase KEY --yes", &[], "as its key");
    cairn.run("volume lock vault");
    cairn.run("disk rescan");
    assert_eq!(cairn.json("volume show vault")["state"], "locked");
    assert_refused(&mut cairn, "volume unlock vault keydisk=OTHER", &[], "wrong key disk");
    cairn.run("volume unlock vault");
    cairn.kill();

    let mut cairn = boot(&[&other_key]);
    assert_eq!(cairn.json("volume show other")["state"], "online");
    assert!(cairn.run("log").contains("volume vault is locked: wrong key disk"));
    cairn.plug(&key);
    cairn.await_state("vault", &["online"]);
    cairn.nbd("vault").verify(1, 0, 256 * KIB);
    cairn.run_with(&format!("key add vault {CHEAP}"), &["typed"; 2]);
    assert_refused(&mut cairn, "key remove vault 0", &[""], "wrong passphrase");
    cairn.run_with("key remove vault 0", &["typed"]);
    cairn.run("disk erase KEY --yes");
    cairn.kill();

    let mut cairn = boot(&[]);
    assert!(cairn.run("log").contains("volume other is locked: the key disk is missing: plug in OTHER"));
    cairn.run_with("volume unlock vault", &["typed"]);
}
