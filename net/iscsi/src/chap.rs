//! CHAP, one way and both ways (RFC 7143, section 12.1.3, and RFC 1994).

use alloc::vec::Vec;

use cairn_block::Chap;
use md5::{Digest, Md5};
use rand_chacha::rand_core::RngCore;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::{Refusal, text};

const MAX_CHALLENGE_BYTES: usize = 1024;

#[derive(Clone, Copy)]
enum Algorithm {
    Md5 = 5,
    Sha256 = 7,
}

impl Algorithm {
    fn respond(self, id: u8, secret: &str, challenge: &[u8]) -> Vec<u8> {
        let message = [&[id], secret.as_bytes(), challenge].concat();
        match self {
            Self::Md5 => Md5::digest(message).to_vec(),
            Self::Sha256 => Sha256::digest(message).to_vec(),
        }
    }
}

pub struct Challenge {
    algorithm: Algorithm,
    id: u8,
    value: Vec<u8>,
}

impl Challenge {
    /// Takes the first of the `offered` algorithms that is known.
    pub fn issue(offered: &str, random: &mut impl RngCore, reply: &mut Vec<u8>) -> Result<Self, Refusal> {
        let known = |name| {
            [Algorithm::Md5, Algorithm::Sha256].into_iter().find(|&it| text::number(name) == Some(it as u32))
        };
        let algorithm = offered.split(',').find_map(known).ok_or(Refusal::ChapRequired)?;
        // A challenge should be as long as the digest.
        let mut value = algorithm.respond(0, "", &[]);
        random.fill_bytes(&mut value);
        let id = random.next_u32() as u8;
        text::push(reply, "CHAP_A", algorithm as u8);
        text::push(reply, "CHAP_I", id);
        text::push(reply, "CHAP_C", text::hex(&value));
        Ok(Self { algorithm, id, value })
    }

    /// Checks the initiator's response, and only then answers its own challenge, if it sent one.
    pub fn check(
        &self,
        pairs: &[(&str, &str)],
        initiator: &Chap,
        target: Option<&Chap>,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let find = |key| text::find(pairs, key);
        let response = find("CHAP_R").and_then(text::binary).ok_or(Refusal::WrongSecret)?;
        let proven = response.ct_eq(&self.algorithm.respond(self.id, &initiator.secret, &self.value));
        if !bool::from(proven) || find("CHAP_N") != Some(&initiator.user) {
            return Err(Refusal::WrongSecret);
        }
        let (id, challenge) = match (find("CHAP_I"), find("CHAP_C")) {
            (None, None) => return Ok(()),
            (id, challenge) => (id.and_then(text::number), challenge.and_then(text::binary)),
        };
        let id = id.and_then(|id| u8::try_from(id).ok()).ok_or(Refusal::Malformed)?;
        // Answering our own challenge, or with the initiator's secret, would let it be reflected.
        let challenge =
            challenge.filter(|it| (1..=MAX_CHALLENGE_BYTES).contains(&it.len()) && *it != self.value);
        let challenge = challenge.ok_or(Refusal::Malformed)?;
        let target =
            target.filter(|target| target.secret != initiator.secret).ok_or(Refusal::NoMutualSecret)?;
        text::push(reply, "CHAP_N", &target.user);
        text::push(reply, "CHAP_R", text::hex(&self.algorithm.respond(id, &target.secret, &challenge)));
        Ok(())
    }
}
