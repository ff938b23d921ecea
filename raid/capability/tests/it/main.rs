use std::io::Write;
use std::process::{Command, Stdio};

use base64ct::{Base64UrlUnpadded, Encoding};
use cairn_capability::*;

const NOW: u64 = 1_800_000_000;
const GROUP: u64 = 7;

struct Store {
    keys: [Key; 5],
    scope_version: u64,
    now: Option<u64>,
}

impl Store {
    fn new() -> Self {
        Self { keys: KeyName::ALL.map(|name| Key([name as u8; 32])), scope_version: 3, now: Some(NOW) }
    }

    fn sign(&self, capability: &Capability) -> String {
        capability.sign(&self.keys[capability.signer as usize]).unwrap()
    }

    fn verify(&self, token: &str) -> Result<Grant, Refusal> {
        let (token, Self { scope_version, now, .. }) = (Token::parse(token)?, self);
        let key = Some(&self.keys[token.claims().signer as usize]);
        token.verify(&Authority { target: [9; 16], key, scope_version: *scope_version, now: *now })
    }

    fn judge(
        &self,
        capability: &Capability,
        needed: Actions,
        addressed: Addressed<'_>,
    ) -> Result<(), Refusal> {
        self.verify(&self.sign(capability))?.permits(needed, addressed)
    }
}

fn reader() -> Capability {
    Capability {
        target: [9; 16],
        group: GROUP,
        selector: Selector::Any,
        actions: Actions::READ | Actions::LIST,
        expires: NOW + 1,
        scope_version: 3,
        version: 0,
        signer: KeyName::GroupA,
    }
}

fn object(group: u64, id: u64, version: u64) -> Addressed<'static> {
    Addressed::Object { group, id: Some(id), version, attribute: None }
}

fn owned_by(value: &[u8]) -> Capability {
    Capability { selector: Selector::Attribute { page: 0x8000, id: 1, value: value.to_vec() }, ..reader() }
}

#[test]
fn the_token_has_the_documented_bytes_and_openssl_agrees_with_its_signature() {
    let store = Store::new();
    let bytes = Base64UrlUnpadded::decode_vec(&store.sign(&owned_by(b"ab"))).unwrap();
    let numbers = [GROUP, NOW + 1, 3, 0, 0].map(u64::to_be_bytes);
    let signed =
        [&[1, 3, 2, 2, 0, 0, 0, 0x41][..], &[9; 16], numbers.as_flattened(), b"\x80\0\0\x01ab"].concat();

    let key = format!("hexkey:{:x}", store.keys[KeyName::GroupA as usize]);
    let mut openssl = Command::new("openssl");
    openssl.args(["mac", "-binary", "-digest", "SHA256", "-macopt", &key, "HMAC"]);
    let mut openssl =
        openssl.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("openssl is installed");
    openssl.stdin.take().unwrap().write_all(&signed).unwrap();
    assert_eq!(bytes, [signed, openssl.wait_with_output().unwrap().stdout].concat());
}

#[test]
fn any_change_to_a_token_spoils_it() {
    let store = Store::new();
    let token = store.sign(&owned_by(b"ab"));
    assert_eq!(store.verify(&token).unwrap().capability(), &owned_by(b"ab"));
    let bytes = Base64UrlUnpadded::decode_vec(&token).unwrap();
    let flipped = (0..8 * bytes.len()).map(|bit| {
        let mut altered = bytes.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        Base64UrlUnpadded::encode_string(&altered)
    });
    let cut = (0..token.len()).map(|len| token[..len].to_owned());
    for altered in
        flipped.chain(cut).chain([token.clone() + "AAAA", "A".repeat(1 << 20), "\u{e9}".repeat(70)])
    {
        assert!(
            matches!(store.verify(&altered), Err(Refusal::Malformed | Refusal::BadSignature)),
            "{altered}"
        );
    }
}

#[test]
fn only_the_right_key_signs_and_a_group_key_stays_in_its_group() {
    let mut store = Store::new();
    let forged = reader().sign(&Key([0xee; 32])).unwrap();
    let overreaching = store.sign(&Capability { group: WHOLE_DRIVE, ..reader() });
    let (by_a, by_b) =
        (store.sign(&reader()), store.sign(&Capability { signer: KeyName::GroupB, ..reader() }));
    assert_eq!(
        [&forged, &overreaching].map(|token| store.verify(token).err()),
        [Some(Refusal::BadSignature); 2]
    );

    store.keys[KeyName::GroupA as usize] = Key([0xaa; 32]);
    assert_eq!([&by_a, &by_b].map(|token| store.verify(token).err()), [Some(Refusal::BadSignature), None]);
}

#[test]
fn each_limit_has_its_own_refusal() {
    let (mut store, read, here) = (Store::new(), Actions::READ, object(GROUP, 1, 0));
    assert_eq!(store.judge(&reader(), read, here), Ok(()));
    assert_eq!(store.judge(&reader(), Actions::LIST, Addressed::Group { group: GROUP, version: 3 }), Ok(()));
    assert_eq!(
        store.judge(&Capability { target: [8; 16], ..reader() }, read, here),
        Err(Refusal::WrongTarget)
    );
    assert_eq!(store.judge(&Capability { expires: NOW, ..reader() }, read, here), Err(Refusal::Expired));
    assert_eq!(store.judge(&reader(), read, object(GROUP + 1, 1, 0)), Err(Refusal::WrongGroup));
    assert_eq!(store.judge(&reader(), Actions::LIST, Addressed::Drive), Err(Refusal::WrongGroup));
    assert_eq!(store.judge(&reader(), read | Actions::WRITE, here), Err(Refusal::Lacks(Actions::WRITE)));
    assert_eq!(store.judge(&reader(), read, object(GROUP, 1, 1)), Err(Refusal::Revoked));
    store.scope_version += 1;
    assert_eq!(store.judge(&reader(), read, here), Err(Refusal::Revoked));
    store.now = None;
    assert_eq!(store.judge(&reader(), read, here), Err(Refusal::NoClock));
}

#[test]
fn selectors_cover_only_their_objects() {
    let store = Store::new();
    let covers = |capability: &Capability, addressed| match store.judge(capability, Actions::READ, addressed)
    {
        Err(Refusal::NotSelected) => false,
        other => other.map(|()| true).unwrap(),
    };
    let unnamed = |attribute| Addressed::Object { group: GROUP, id: None, version: 0, attribute };
    let group = Addressed::Group { group: GROUP, version: 3 };
    let one = Capability { selector: Selector::Object(5), ..reader() };
    let tried = [object(GROUP, 5, 0), object(GROUP, 6, 0), unnamed(None), group];
    assert_eq!(tried.map(|addressed| covers(&one, addressed)), [true, false, false, false]);
    let tried = [unnamed(Some(b"ab")), unnamed(Some(b"abc")), unnamed(None), group];
    assert_eq!(tried.map(|addressed| covers(&owned_by(b"ab"), addressed)), [true, false, false, false]);
    assert!(!covers(&owned_by(b""), unnamed(None)));

    assert_eq!(store.sign(&owned_by(&[1; MAX_VALUE_BYTES])).len(), MAX_TOKEN_CHARS);
    assert_eq!(owned_by(&[1; MAX_VALUE_BYTES + 1]).sign(&Key([0; 32])), Err(ValueTooLong));
}

#[test]
fn a_key_is_set_from_its_own_level_or_above() {
    let store = Store::new();
    let may_set = |signer: KeyName, actions| {
        let group = if signer.is_of_drive() { WHOLE_DRIVE } else { GROUP };
        let grant = store.verify(&store.sign(&Capability { signer, group, actions, ..reader() })).unwrap();
        let owner = Addressed::Group { group: GROUP, version: 0 };
        KeyName::ALL.map(|key| u8::from(grant.permits_set_key(key, owner).is_ok()))
    };
    let expected = [[1, 1, 1, 1, 1], [0, 1, 1, 1, 1], [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], [0, 0, 0, 1, 1]];
    assert_eq!(KeyName::ALL.map(|signer| may_set(signer, Actions::SET_KEY)), expected);
    assert_eq!(may_set(KeyName::DriveMaster, Actions::ALL.without(Actions::SET_KEY)), [0; 5]);
}

#[test]
fn actions_and_keys_read_back_from_text() {
    assert_eq!("List, READ".parse::<Actions>().unwrap().to_string(), "read,list");
    assert_eq!(Actions::ALL.to_string().parse::<Actions>(), "all".parse());
    assert!(["", "read,", "reed"].iter().all(|text| text.parse::<Actions>().is_err()));
    assert!(KeyName::ALL.iter().all(|key| key.name().to_uppercase().parse() == Ok(*key)));
    assert_eq!(Key::from_hex(&format!("{}\r\n", "aB".repeat(32))).unwrap().0, [0xab; 32]);
    assert!(
        ["ab".repeat(31), "ab".repeat(33), "+b".repeat(32)].iter().all(|text| Key::from_hex(text).is_none())
    );
}
