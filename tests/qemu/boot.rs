//! The machine: boot media and firmware, memory, the screen, the serial port, power and crashes.

use cairn_tests::{Vm, object};

#[test]
fn the_power_button_shuts_down_on_both_chipsets() {
    for machine in ["q35", "pc"] {
        let mut cairn = Vm::new().machine(machine).boot();
        cairn.qmp("system_powerdown", object! {});
        assert_eq!(cairn.wait_for_exit(), "guest-shutdown");
        assert!(cairn.transcript().contains("power button"));
    }
}

#[test]
fn reboot_comes_back_to_the_prompt() {
    let mut cairn = Vm::new().reboots().boot();
    cairn.send("reboot\r");
    assert_eq!(cairn.qmp_event("RESET")["reason"], "guest-reset");
    cairn.read_until("booted by PVH");
    cairn.prompt();
    assert!(cairn.run("help").contains("shutdown"));
    cairn.shutdown();
}

#[test]
fn a_crash_says_where_it_happened_and_restarts() {
    let reports = [
        ("panic", "panic at kernel/src/metal/crash.rs:"),
        ("null", "page fault on 0x0 at rip 0x1"),
        ("stack", "stack overflow at rip 0x1"),
    ];
    for (how, report) in reports {
        let mut machine = Vm::new().append(&format!("kernel.crash={how}")).launch();
        machine.read_until(report);
        assert_eq!(machine.wait_for_exit(), "guest-reset");
    }
}
