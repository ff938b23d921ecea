use cairn_crypt::{Argon2, Argon2Kind, Cost, Generator, KdfError, pbkdf2};
use cairn_sim::{Machine, Rng, seeds};
use sha2::{Sha256, Sha512};

use crate::{hex, openssl_kdf};

/// The key, and how many turns the main loop took meanwhile.
fn derive(
    argon2: Argon2,
    password: Vec<u8>,
    salt: Vec<u8>,
    len: usize,
) -> (Result<Vec<u8>, KdfError>, usize) {
    let machine = Machine::new(0);
    let runtime = machine.runtime.clone();
    let mut task = machine.runtime.spawn(async move {
        let mut key = vec![0; len];
        argon2.derive(&runtime, &password, &salt, &mut key).await.map(|()| key)
    });
    let mut turns = 0;
    let key = machine.run_until(|| {
        turns += 1;
        task.try_take()
    });
    (key.unwrap(), turns)
}

#[test]
fn argon2_equals_the_crate() {
    seeds(40, |seed| {
        let mut rng = Rng::new(seed);
        let lanes = rng.range(1..6) as u32;
        let memory_kib = 8 * lanes + rng.pick(&[0, 3, 100, 1500]);
        let cost = Cost { memory_kib, passes: rng.range(1..4) as u32, lanes };
        let (kind, algorithm) = rng.pick(&[
            (Argon2Kind::I, argon2::Algorithm::Argon2i),
            (Argon2Kind::Id, argon2::Algorithm::Argon2id),
        ]);
        let (mut password, mut salt) = (vec![0; rng.below(300)], vec![0; 8 + rng.below(40)]);
        rng.fill(&mut password);
        rng.fill(&mut salt);
        let mut expected = vec![0; rng.pick(&[4, 32, 48, 64, 65, 96, 130])];
        let params = argon2::Params::new(memory_kib, cost.passes, lanes, None).unwrap();
        let reference = argon2::Argon2::new(algorithm, argon2::Version::V0x13, params);
        reference.hash_password_into(&password, &salt, &mut expected).unwrap();

        let argon2 = Argon2 { kind, cost, memory_limit_bytes: usize::MAX };
        assert_eq!(derive(argon2, password, salt, expected.len()).0, Ok(expected), "{argon2:?}");
    });
}

#[test]
fn argon2_lets_the_main_loop_turn_every_128_blocks() {
    let cost = Cost { memory_kib: 4096, passes: 2, lanes: 1 };
    let argon2 = Argon2 { kind: Argon2Kind::Id, cost, memory_limit_bytes: usize::MAX };
    assert!(derive(argon2, vec![1], vec![2; 8], 32).1 >= 2 * 4096 / 128);
}

#[test]
fn impossible_costs_are_refused_at_once() {
    let refusal = |memory_kib, passes, lanes| {
        let cost = Cost { memory_kib, passes, lanes };
        let (key, turns) =
            derive(Argon2 { kind: Argon2Kind::Id, cost, memory_limit_bytes: 40 << 20 }, vec![], vec![], 32);
        assert_eq!(turns, 1);
        key.unwrap_err()
    };
    assert_eq!(refusal(1 << 20, 1, 4), KdfError::Memory { needed_mib: 1024, available_mib: 40 });
    assert!(matches!(refusal(u32::MAX, u32::MAX, 255), KdfError::Memory { .. }));
    for (memory_kib, passes, lanes) in [(64, 0, 1), (64, 1, 0), (31, 1, 4), (64, 1, u32::MAX)] {
        assert_eq!(refusal(memory_kib, passes, lanes), KdfError::Parameters);
    }
}

#[test]
fn pbkdf2_equals_openssl() {
    let machine = Machine::new(0);
    for iterations in [1, 2, 1000] {
        let runtime = machine.runtime.clone();
        let keys = machine.run(async move {
            let mut keys = [[0; 80]; 2];
            pbkdf2::<Sha256>(&runtime, b"password", b"salt", iterations, &mut keys[0]).await;
            pbkdf2::<Sha512>(&runtime, b"password", b"salt", iterations, &mut keys[1]).await;
            keys
        });
        for (key, digest) in keys.unwrap().iter().zip(["digest:SHA256", "digest:SHA512"]) {
            let options = [digest, "pass:password", "salt:salt", &format!("iter:{iterations}")];
            assert_eq!(hex(key), openssl_kdf("PBKDF2", 80, &options));
        }
    }
}

#[test]
fn the_generator_never_repeats_and_distrusts_a_stuck_source() {
    let mut generator = Generator::new(&[0xff; 32], true);
    generator.stir(&0x1234_5678u64.to_le_bytes().repeat(4), true);
    let varied: Vec<u8> = (0..32).collect();
    generator.stir(&varied, false);
    assert!(!generator.is_good());
    generator.stir(&varied, true);
    assert!(generator.is_good());

    let mut bytes = [0; 1024];
    bytes.chunks_mut(200).for_each(|chunk| generator.fill(chunk));
    assert_eq!(bytes.windows(8).collect::<std::collections::BTreeSet<_>>().len(), bytes.len() - 7);
}
