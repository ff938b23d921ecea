//! `cairn image`.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use cairn_net::{Addressing, NicSettings};

use crate::KERNEL;

/// The usual limit of jumbo frames. The NIC has its own, which the appliance checks.
const MAX_MTU: u16 = 9000;

#[derive(clap::Args)]
pub struct Options {
    /// The file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// eth0's address, or dhcp. It overrides what the disks have saved
    #[arg(long, value_name = "ADDRESS/PREFIX")]
    ip: Option<String>,
    /// The router on eth0's network
    #[arg(long, value_name = "ADDRESS", requires = "ip")]
    gateway: Option<Ipv4Addr>,
    /// The largest payload of a frame on eth0
    #[arg(long, value_name = "BYTES")]
    mtu: Option<u16>,
    /// More words for the kernel command line
    #[arg(long, value_name = "WORDS")]
    append: Vec<String>,
    /// Writes only the kernel, for PXE, your own GRUB or QEMU's -kernel
    #[arg(long, conflicts_with_all = ["ip", "gateway", "mtu", "append"])]
    elf: bool,
    /// Replaces the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn write(options: &Options) -> Result<()> {
    let output = &options.output;
    let name = output.display();
    ensure!(options.force || !output.exists(), "{name} exists: choose another name, or add --force");
    cairn_host::image::check_output(output)?;
    if options.elf {
        return fs::write(output, KERNEL).with_context(|| format!("cannot write {name}"));
    }
    let mut settings = NicSettings { gateway: options.gateway, ..NicSettings::default() };
    settings.mtu = options.mtu.unwrap_or(settings.mtu);
    let mut words = Vec::new();
    match options.ip.as_deref() {
        Some(ip) if ip.eq_ignore_ascii_case("dhcp") => words.push("ip=dhcp".into()),
        Some(ip) => {
            let cidr = ip.parse().map_err(|error| anyhow!("--ip {ip}: {error}"))?;
            settings.addressing = Addressing::Static(cidr);
            words.push(format!("ip={cidr}"));
        }
        None => {}
    }
    settings.check(MAX_MTU)?;
    words.extend(options.gateway.map(|gateway| format!("gateway={gateway}")));
    words.extend(options.mtu.map(|mtu| format!("mtu={mtu}")));
    words.extend(options.append.iter().cloned());
    cairn_host::image::write(KERNEL, &words, output)?;
    println!("Wrote {name}. Burn it to a CD, or copy it over a whole USB stick with dd.");
    Ok(())
}
