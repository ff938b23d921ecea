//! The machine: memory, clocks, the serial port, power and crashes.

use std::time::{Duration, Instant, SystemTime};

use cairn_tests::nbd::Request;
use cairn_tests::{Cairn, GIB, Lab, MIB, Machine, Nbd, Rng, Vm, object, wait_for};

fn memory(cairn: &mut Cairn, figure: &str) -> u64 {
    cairn.json("status")["memory"][figure].as_u64().expect(figure)
}

#[test]
fn a_volume_outlives_moves_between_small_large_and_old_machines() {
    let lab = Lab::new();
    let disks = lab.disks(4, 48 * MIB);
    let mut small = Vm::new().memory_mib(128).disks(&disks).boot();
    small.run("volume create v raid5 d0 d1 d2 d3");
    small.run("export add v nbd");
    small.nbd("v").fill(1, 0, 4 * MIB);
    small.shutdown();

    // The heap prefers high memory, so here the rings and buffers lie above 4 GiB.
    let mut large = Vm::new().memory_mib(6 << 10).disks(disks.iter().rev()).boot();
    let total = memory(&mut large, "total_bytes");
    assert!((6 * GIB - 4 * MIB..=6 * GIB).contains(&total), "{total}");
    assert!(memory(&mut large, "heap_bytes") > 5 * GIB, "the heap has the RAM on both sides of the hole");
    large.nbd("v").verify(1, 0, 4 * MIB);
    large.nbd("v").fill(2, MIB, 2 * MIB);
    large.shutdown();

    let mut old = Vm::new().machine("pc").cpu("qemu64").disks(&disks).boot();
    old.nbd("v").verify(1, 0, MIB);
    old.nbd("v").verify(2, MIB, 2 * MIB);
}

#[test]
fn a_steady_load_stays_off_the_linked_list() {
    const REQUESTS: u64 = 1500;
    fn load(client: &mut Nbd, rng: &mut Rng) {
        for index in 0..REQUESTS {
            let offset = rng.u64(..1024) * 4096;
            let write = Request::Write { offset, data: &[7; 4096], fua: false };
            client.send(if index % 2 == 0 { write } else { Request::Read { offset, len: 4096 } }).unwrap();
            while client.in_flight() > if index + 1 == REQUESTS { 0 } else { 16 } {
                client.receive().unwrap().result.unwrap();
            }
        }
    }
    let (lab, mut rng) = (Lab::new(), Rng::with_seed(1));
    let mut cairn = Vm::new().disks(&lab.disks(3, 48 * MIB)).boot();
    cairn.run("volume create v raid5 d0 d1 d2");
    cairn.run("export add v nbd");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, 4 * MIB);
    // Each new peak still goes to the list, so it takes a few rounds to settle.
    let mut calls = Vec::new();
    while calls.last().is_none_or(|&last| last > REQUESTS / 100) {
        assert!(calls.len() < 12, "linked-list calls in each round: {calls:?}");
        let before = memory(&mut cairn, "heap_list_calls");
        load(&mut client, &mut rng);
        calls.push(memory(&mut cairn, "heap_list_calls") - before);
    }
}

#[test]
fn an_idle_machine_halts_and_keeps_time() {
    let lab = Lab::new();
    let mut cairn = Vm::new().disks(&lab.disks(4, 48 * MIB)).boot();
    cairn.run("volume create v raid5 d0 d1 d2 d3");
    cairn.run("export add v nbd");
    let _idle_client = cairn.nbd("v");
    let ours = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let theirs = cairn.json("status")["time"].as_u64().unwrap();
    assert!(ours.abs_diff(theirs) < 60, "the real-time clock says {theirs}, not {ours}");

    // The guest read its clock somewhere between our two readings.
    let read_clocks = |cairn: &mut Cairn| {
        let before = Instant::now();
        let uptime = cairn.json("stats")["uptime_ms"].as_u64().unwrap();
        (before, Duration::from_millis(uptime), Instant::now())
    };
    let first = read_clocks(&mut cairn);
    wait_for("two seconds in which QEMU uses under 3% of a core", || {
        let before = cairn.cpu_time();
        std::thread::sleep(Duration::from_secs(2));
        (cairn.cpu_time() - before < Duration::from_millis(60)).then_some(())
    });
    let last = read_clocks(&mut cairn);
    let (least, most) = ((last.0 - first.2).mul_f64(0.99), (last.2 - first.0).mul_f64(1.01));
    assert!(
        (least..most).contains(&(last.1 - first.1)),
        "{:?} is not in {least:?}..{most:?}",
        last.1 - first.1
    );
}

#[test]
fn a_script_pasted_during_or_after_the_boot_loses_nothing() {
    // The long one is more than the kernel and the console buffer, so the sender is held back.
    let lines = cairn_tests::soak(150, 3000);
    let script: String = (0..lines).map(|line| format!("volume show v{line}{:200}\n", "")).collect();
    let paste = |machine: &mut Machine| {
        machine.send(format!("{script}help\r"));
        let said = machine.read_until("\nok\n");
        let errors: Vec<_> = said.lines().filter(|line| line.starts_with("error: ")).collect();
        assert_eq!(errors.len(), lines);
        for (line, error) in errors.iter().enumerate() {
            assert!(error.contains(&format!("v{line}")), "line {line}: {error}");
        }
    };
    paste(&mut Vm::new().launch());
    paste(&mut Vm::new().boot());
}

#[test]
fn a_machine_without_acpi_works_and_says_when_it_can_be_turned_off() {
    let mut cairn = Vm::new().machine("pc,acpi=off").append("kernel.pol_us=1").boot();
    assert!(cairn.transcript().contains("\"kernel.pol_us=1\" on the command line is ignored"));
    assert!(!cairn.transcript().contains("no working timer"));
    cairn.send("shutdown\r");
    cairn.read_until("It is safe to turn the power off");
}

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
