//! Links the binary for bare metal, although it is compiled for the Linux target.

fn main() {
    let script = format!("{}/../boot/kernel.ld", std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets it"));
    println!("cargo::rerun-if-changed=../boot/kernel.ld");
    for argument in ["-nostartfiles", "-nostdlib", "-static", "-no-pie", "-Wl,-z,norelro", "-T", &script] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    // Under their standard names, these would replace the C library's in the host's tests.
    let aliases = [("memcpy", "memmove"), ("bcmp", "memcmp")];
    for (name, ours) in
        ["memmove", "memset", "memcmp", "strlen"].map(|name| (name, name)).iter().chain(&aliases)
    {
        println!("cargo::rustc-link-arg-bins=-Wl,--defsym={name}=cairn_{ours}");
    }
}
