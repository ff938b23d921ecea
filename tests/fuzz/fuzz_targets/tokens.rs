//! Capabilities, recovery keys, key tables and attribute lists.
#![no_main]

use cairn_capability::Token;
use cairn_crypt::{KeyTable, MasterKey};
use cairn_objects::{Attributes, attributes};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    std::hint::black_box((Token::parse(&text).is_ok(), MasterKey::from_recovery_key(&text).is_ok()));
    std::hint::black_box(attributes::decode_keys(input).is_ok());
    if let Ok(table) = KeyTable::from_bytes(input) {
        assert_eq!(KeyTable::from_bytes(&table.to_bytes()).unwrap().slots().count(), table.slots().count());
    }
    if let Ok(decoded) = Attributes::decode(input) {
        assert_eq!(Attributes::decode(&decoded.encode()), Ok(decoded));
    }
});
