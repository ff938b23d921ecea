use cairn_crypt::*;
use cairn_sim::{Machine, SimDisk};

use crate::{hex, openssl_kdf, random};

const CHEAP: Cost = Cost { memory_kib: 64, passes: 1, lanes: 1 };
const MEMORY_LIMIT: usize = 1 << 20;
const HEADER_BYTES: usize = 64;
const SLOT_BYTES: usize = 160;

struct Bench {
    machine: Machine,
    master: MasterKey,
    table: KeyTable,
}

fn slot(machine: &Machine, master: &MasterKey, passphrase: &str, cost: Cost) -> Result<Slot, KeyError> {
    let (runtime, master, passphrase) = (machine.runtime.clone(), master.clone(), passphrase.to_owned());
    let work = async move {
        Slot::with_passphrase(&runtime, &master, &passphrase, cost, usize::MAX, &random(2)).await
    };
    machine.run(work).unwrap()
}

impl Bench {
    fn new(passphrase: &str) -> Self {
        let (machine, master) = (Machine::new(0), MasterKey::generate(&random(1)));
        let first = slot(&machine, &master, passphrase, CHEAP).unwrap();
        Self { table: KeyTable::new(Cipher::Aes256Xts, &master, first), machine, master }
    }

    fn add(&mut self, passphrase: &str, cost: Cost) -> Result<u8, KeyError> {
        self.table.add(slot(&self.machine, &self.master, passphrase, cost)?)
    }

    /// Goes through the stored form, and gives the slot that opened.
    fn open(&self, typed: &str) -> Result<Option<u8>, KeyError> {
        let table = KeyTable::from_bytes(&self.table.to_bytes())?;
        let (runtime, typed) = (self.machine.runtime.clone(), typed.to_owned());
        let opened =
            self.machine.run(async move { table.open(&runtime, &typed, MEMORY_LIMIT).await }).unwrap()?;
        assert_eq!(opened.master.to_recovery_key(), self.master.to_recovery_key());
        Ok(opened.slot)
    }
}

#[test]
fn sixteen_slots_fill_and_empty_down_to_the_last() {
    let mut bench = Bench::new("0");
    assert_eq!(bench.add("", CHEAP), Err(KeyError::EmptyPassphrase));
    for number in 1..MAX_SLOTS {
        assert_eq!(bench.add(&number.to_string(), CHEAP), Ok(number));
    }
    assert_eq!(bench.add("one more", CHEAP), Err(KeyError::Full));
    for number in 0..MAX_SLOTS - 1 {
        assert_eq!(bench.open(&number.to_string()), Ok(Some(number)));
        assert_eq!(bench.table.remove(number), Ok(()));
        assert_eq!(bench.table.remove(number), Err(KeyError::EmptySlot(number)));
        assert_eq!(bench.open(&number.to_string()), Err(KeyError::WrongPassphrase));
    }
    assert_eq!(bench.table.remove(MAX_SLOTS - 1), Err(KeyError::LastKey));
}

#[test]
fn accents_match_however_the_terminal_composes_them_and_nothing_else_is_forgiven() {
    let bench = Bench::new(" caf\u{e9} \u{1f511}");
    assert_eq!(bench.open(" cafe\u{301} \u{1f511}"), Ok(Some(0)));
    for other in ["caf\u{e9} \u{1f511}", " cafe \u{1f511}", " CAF\u{c9} \u{1f511}", ""] {
        assert_eq!(bench.open(other), Err(KeyError::WrongPassphrase));
    }
}

#[test]
fn a_costly_slot_is_named_and_does_not_block_the_others() {
    let mut bench = Bench::new("first");
    bench.add("costly", Cost { memory_kib: 2048, ..CHEAP }).unwrap();
    bench.add("third", CHEAP).unwrap();
    let cause = KdfError::Memory { needed_mib: 2, available_mib: 1 };
    assert_eq!(bench.open("costly"), Err(KeyError::Untried { slot: 1, cause }));
    assert_eq!(bench.open("third"), Ok(Some(2)));
}

#[test]
fn damage_to_any_byte_is_named_and_spares_the_other_slots() {
    let mut bench = Bench::new("first");
    bench.add("second", CHEAP).unwrap();
    let good = bench.table.to_bytes();
    for at in 0..HEADER_BYTES + SLOT_BYTES {
        let mut bytes = good.clone();
        bytes[at] ^= 0x40;
        if at < HEADER_BYTES {
            assert_eq!(KeyTable::from_bytes(&bytes), Err(KeyError::DamagedTable));
            continue;
        }
        bench.table = KeyTable::from_bytes(&bytes).unwrap();
        assert_eq!((bench.open("first"), bench.open("second")), (Err(KeyError::DamagedSlot(0)), Ok(Some(1))));
        assert_eq!((bench.table.remove(1), bench.table.remove(0)), (Err(KeyError::LastKey), Ok(())));
    }
    assert!((0..good.len()).all(|len| KeyTable::from_bytes(&good[..len]) == Err(KeyError::DamagedTable)));
}

#[test]
fn a_newer_table_is_refused() {
    let mut bytes = Bench::new("first").table.to_bytes();
    bytes[12] = 2;
    let crc = cairn_kernels::crc32c(&bytes[12..HEADER_BYTES]);
    bytes[8..12].copy_from_slice(&crc.to_le_bytes());
    assert_eq!(KeyTable::from_bytes(&bytes), Err(KeyError::NewerFormat(2)));
}

#[test]
fn the_recovery_key_opens_however_it_is_written_and_every_slip_is_located() {
    let bench = Bench::new("first");
    let key = bench.master.to_recovery_key().to_string();
    assert_eq!(key.split('-').map(str::len).collect::<Vec<_>>(), [8; 8]);
    for written in [
        &key,
        &key.to_lowercase().replace('-', " "),
        &key.replace('-', "").replace('0', "O").replace('1', "l"),
    ] {
        assert_eq!(bench.open(written), Ok(None));
    }
    for (at, right) in key.char_indices().filter(|&(_, character)| character != '-') {
        for wrong in "0123456789ABCDEFGHJKMNPQRSTUVWXYZ".chars().filter(|&wrong| wrong != right) {
            let slip = format!("{}{wrong}{}", &key[..at], &key[at + 1..]);
            assert_eq!(MasterKey::from_recovery_key(&slip).err(), Some(RecoveryKeyError::Typo(at / 9 + 1)));
        }
    }
    let swapped = format!("{}{}{}", &key[9..18], &key[..9], &key[18..]);
    assert_eq!(bench.open(&swapped), Err(RecoveryKeyError::Typo(1).into()));
    assert_eq!(bench.open(&key[1..]), Err(RecoveryKeyError::Length(63).into()));
    assert_eq!(
        bench.open(&MasterKey::generate(&random(9)).to_recovery_key()),
        Err(KeyError::WrongRecoveryKey)
    );
}

#[test]
fn a_passphrase_may_look_like_a_recovery_key() {
    assert_eq!(Bench::new(&"a".repeat(64)).open(&"a".repeat(64)), Ok(Some(0)));
}

#[test]
fn data_keys_are_what_openssl_derives() {
    let master = MasterKey::generate(&|bytes| bytes.fill(0x42));
    for (cipher, segment) in [(Cipher::Aes256Xts, 0), (Cipher::Aes256Xts, 40), (Cipher::Aes128Xts, 1)] {
        let (key, info) =
            (format!("hexkey:{}", "42".repeat(32)), format!("info:cairn {cipher} key {segment}"));
        let expected =
            openssl_kdf("HKDF", cipher.key_bytes(), &["digest:SHA512", "mode:EXPAND_ONLY", &key, &info]);
        assert_eq!(hex(&master.data_key(cipher, segment)), expected);
    }
}

#[test]
fn a_key_disk_survives_the_loss_of_one_copy() {
    let mut bench = Bench::new("first");
    let stick = SimDisk::new("STICK", KeyDisk::MIN_BYTES);
    let node = bench.machine.drive(&stick);
    let read = || {
        let (runtime, node) = (bench.machine.runtime.clone(), node.clone());
        bench.machine.run(async move { KeyDisk::read(&runtime, &node).await }).unwrap()
    };
    assert!(matches!(read(), Ok(None)));

    let key = KeyDisk::generate(&random(3));
    let slot = Slot::with_key_disk(&bench.master, &key, &"\u{e9}".repeat(30), &random(4));
    assert_eq!(
        (bench.table.add(slot.clone()), bench.table.add(slot)),
        (Ok(1), Err(KeyError::KeyDiskEnrolled(1)))
    );
    let (runtime, target) = (bench.machine.runtime.clone(), node.clone());
    bench.machine.run(async move { key.write(&runtime, &target).await }).unwrap().unwrap();

    stick.poke(0, &[stick.peek(0, 40), vec![0; 472]].concat());
    assert_eq!(bench.table.open_with_disk(&read().unwrap().unwrap()).unwrap().slot, Some(1));
    stick.poke(60 << 10, &[0; 512]);
    assert_eq!(read().err(), Some(KeyError::DamagedKeyDisk));
    assert_eq!(
        bench.table.open_with_disk(&KeyDisk::generate(&random(5))).err(),
        Some(KeyError::WrongKeyDisk)
    );
}
