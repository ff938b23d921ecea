//! `cairn.img` on each medium and firmware, and what a machine with only a monitor shows.

use std::fs;

use cairn_host::qemu::{UEFI_FIRMWARE, escape};
use cairn_tests::{
    Bus, Disk, Lab, MIB, Machine, Page, USER_NET_GUEST, Vm, host, kernel, object, soak, wait_for,
};
use font8x8::legacy::BASIC_LEGACY as GLYPHS;

fn image(lab: &Lab, command_line: &str) -> Disk {
    let path = lab.path("cairn.img");
    cairn_host::image::write(&fs::read(kernel()).unwrap(), &[command_line.into()], &path).unwrap();
    Disk::new("stick", path)
}

/// A machine that has the image behind `device`, and nothing else to boot.
fn with_medium(vm: Vm, image: &Disk, device: &str) -> Vm {
    let drive = format!("if=none,id=medium,format=raw,readonly=on,file={}", escape(&image.path));
    let device = format!("{device},drive=medium,bootindex=0");
    vm.no_kernel().args(&["-device", "qemu-xhci", "-drive", &drive, "-device", &device])
}

fn text_screen(machine: &mut Machine, lab: &Lab) -> String {
    let file = lab.path("screen");
    machine.qmp("pmemsave", object! { val: 0xb8000, size: 80 * 25 * 2, filename: file.to_str() });
    fs::read(file).unwrap().iter().step_by(2).map(|&byte| char::from(byte)).collect()
}

/// Reads the characters back from a screenshot.
fn pixel_screen(machine: &mut Machine, lab: &Lab) -> String {
    let file = lab.path("screen");
    machine.qmp("screendump", object! { filename: file.to_str() });
    let picture = fs::read(file).unwrap();
    let [_, size, _, pixels] = picture.splitn(4, |&byte| byte == b'\n').collect::<Vec<_>>()[..] else {
        panic!("the screenshot is no PPM");
    };
    let width: usize = str::from_utf8(size).unwrap().split(' ').next().unwrap().parse().unwrap();
    let cells =
        (0..pixels.len() / 3 / width / 16).flat_map(|row| (0..width / 8).map(move |column| (row, column)));
    let read = |(row, column)| {
        let is_lit = |x: usize, y: usize| pixels[((row * 16 + y * 2) * width + column * 8 + x) * 3] != 0;
        let dots: [u8; 8] = std::array::from_fn(|y| (0..8).map(|x| u8::from(is_lit(x, y)) << x).sum());
        (' '..='~').find(|&character| GLYPHS[character as usize] == dots).unwrap_or('?')
    };
    cells.map(read).collect()
}

fn await_screen(machine: &mut Machine, lab: &Lab, read: fn(&mut Machine, &Lab) -> String, words: &[&str]) {
    wait_for(&format!("{words:?} on the screen"), || {
        let screen = read(machine, lab);
        words.iter().all(|word| screen.contains(word)).then_some(())
    });
}

#[test]
fn the_disk_that_it_boots_from_is_protected_and_carries_its_settings() {
    let lab = Lab::new();
    let stick = image(&lab, "ip=10.0.2.77/24 mtu=1400").on(Bus::Ahci).device_options("bootindex=0");
    stick.write(40 * MIB - 1, &[0]);
    let before = fs::read(&stick.path).unwrap();
    let mut cairn = Vm::new().no_kernel().disk(&stick).disks(&lab.disks(1, 40 * MIB)).boot();
    assert!(cairn.transcript().contains("booted by Multiboot2, BIOS"));
    let network = cairn.run("net show");
    assert!(network.contains("10.0.2.77/24") && network.contains("1400"), "{network}");
    assert_eq!(cairn.json("disk show stick")["state"], "boot");
    for command in ["volume create v raid1 stick d0", "disk erase stick --yes", "spare add stick"] {
        assert!(cairn.refuse(command).contains("boot"), "{command}");
    }
    cairn.shutdown();
    assert!(fs::read(&stick.path).unwrap() == before);
}

#[test]
fn an_old_pc_without_a_serial_port_boots_the_cd_and_shows_its_address() {
    let lab = Lab::new();
    let vm = Vm::new().machine("pc").cpu("qemu64").memory_mib(128).no_serial().args(&["-vga", "std"]);
    let mut machine = with_medium(vm, &image(&lab, ""), "ide-cd").launch();
    await_screen(&mut machine, &lab, text_screen, &["health", "eth0", USER_NET_GUEST, "Multiboot2, BIOS"]);
    machine.qmp("system_powerdown", object! {});
    assert_eq!(machine.wait_for_exit(), "guest-shutdown");
}

#[test]
fn uefi_boots_the_usb_stick_and_draws_on_the_framebuffer() {
    let lab = Lab::new();
    let vm = Vm::new().disks(&lab.disks(2, 40 * MIB)).args(&["-bios", UEFI_FIRMWARE, "-vga", "std"]);
    let mut cairn = with_medium(vm, &image(&lab, ""), "usb-storage").boot();
    cairn.run("volume create tank raid1 d0 d1");
    cairn.run("export add tank nbd");
    cairn.nbd("tank").fill(1, 0, MIB);
    cairn.nbd("tank").verify(1, 0, MIB);
    await_screen(&mut cairn, &lab, pixel_screen, &[USER_NET_GUEST, "tank", "online", "Multiboot2, UEFI"]);
    cairn.shutdown();
}

#[test]
fn the_other_pairs_of_firmware_and_medium_boot() {
    let lab = Lab::new();
    let image = image(&lab, "");
    let pairs = [
        ("BIOS", "usb-storage"),
        ("UEFI", "ide-cd"),
        ("UEFI", "virtio-blk-pci"),
        ("BIOS", "nvme,serial=stick"),
    ];
    for (firmware, device) in pairs.into_iter().take(soak(2, pairs.len())) {
        let vm = if firmware == "UEFI" { Vm::new().args(&["-bios", UEFI_FIRMWARE]) } else { Vm::new() };
        let cairn = with_medium(vm, &image, device).boot();
        assert!(cairn.transcript().contains(&format!("Multiboot2, {firmware}")), "{device}");
    }
}

#[test]
fn it_boots_by_pxe_as_the_manual_says() {
    let lab = Lab::new();
    let root = lab.path("tftp");
    host("grub-mknetdir", &["--locales=", "--fonts=", &format!("--net-directory={}", root.display())]);
    fs::copy(kernel(), root.join("cairn.elf")).unwrap();
    fs::write(root.join("boot/grub/grub.cfg"), Page::read("install.md").block("multiboot2 /cairn.elf"))
        .unwrap();
    let server = format!("user,id=lan,restrict=on,tftp={},bootfile=boot/grub/i386-pc/core.0", escape(&root));
    let vm =
        Vm::new().no_kernel().no_nic().args(&["-netdev", &server, "-device", "e1000,netdev=lan,bootindex=0"]);
    assert!(vm.boot().run("net show").contains("192.168.1.9/24"));
}

#[test]
fn a_crash_is_shown_on_the_screen() {
    let lab = Lab::new();
    let vm = Vm::new().no_serial().args(&["-vga", "std", "-no-shutdown"]).append("kernel.crash=panic");
    await_screen(&mut vm.launch(), &lab, text_screen, &["Cairn has crashed", "crash.rs"]);
}
