mod derivation;
mod discipline;
mod keys;

use std::cell::RefCell;

use cairn_crypt::Generator;

/// A repeatable source of keys.
fn random(seed: u64) -> impl Fn(&mut [u8]) {
    let generator = RefCell::new(Generator::new(&seed.to_le_bytes(), false));
    move |bytes| generator.borrow_mut().fill(bytes)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What the `openssl kdf` command derives, in hexadecimal.
fn openssl_kdf(algorithm: &str, len: usize, options: &[&str]) -> String {
    let mut command = std::process::Command::new("openssl");
    command.args(["kdf", "-binary", "-keylen", &len.to_string()]);
    command.args(options.iter().flat_map(|option| ["-kdfopt", option]));
    let output = command.arg(algorithm).output().expect("openssl is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    hex(&output.stdout)
}
