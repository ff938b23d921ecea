//! The console over a real serial port.

use cairn_tests::{Lab, MIB, Rng, Vm};

#[test]
fn the_console_edits_takes_a_paste_and_shrugs_off_noise() {
    let lab = Lab::new();
    let mut cairn = Vm::new().disks(&lab.disks(2, 64 * MIB)).memory_mib(128).boot();

    let mut script = String::from("config load\r\ndrive a device d0\r\ndrive b device d1\r\n");
    for number in 0..4 {
        script += &format!("volume v{number}\n");
        for drive in ["a", "b"] {
            script +=
                &format!("\tplex org concat # {}\r\n\t\tsd length 4m drive {drive}\r\n", "-".repeat(500));
        }
    }
    script += &format!("end\r\n{}export add v3 nbd\r\n", "volume show v0\r".repeat(50));
    cairn.send(script);
    let said = cairn.read_until("Exported as");
    assert_eq!(said.lines().filter(|line| *line == "ok").count(), 51, "{said}");
    cairn.read_until("ok\n");

    cairn.send("vol\tshw\x1b[Do\x05 v2 --json\r");
    cairn.read_until("{\"name\":\"v2\"");
    cairn.send("\x1b[A\x17\x17v1 --json\r");
    cairn.read_until("{\"name\":\"v1\"");

    let mut noise = [0; 4000];
    Rng::with_seed(1).fill(&mut noise);
    cairn.send(noise);
    cairn.send("\r\x03stats live\r");
    cairn.read_until("any key");
    cairn.nbd("v3").fill(1, 0, MIB);
    cairn.send("q");
    cairn.read_until("ok\n");
    cairn.prompt();
    assert_eq!(cairn.json("stats")["volumes"][3]["writes"]["bytes"], MIB);
    cairn.shutdown();
}
