//! The line editor, completion, hints, questions and events.

use std::time::Duration;

use cairn_appliance::Ending;
use cairn_appliance::events::Severity;

use crate::bench::{Bench, PROMPT, disks};

const LEFT: &str = "\x1b[D";
const UP: &str = "\x1b[A";

/// The line that `keys` leave, as the refusal of an unknown command quotes it.
fn edited(bench: &mut Bench, keys: &str) -> String {
    bench.attempt(keys).split('`').nth(1).unwrap().into()
}

#[test]
fn keys_edit_the_line() {
    let mut bench = Bench::boot(&[]);
    for (keys, line) in [
        ("xyzq\x7f", "xyz"),
        (&format!("xz{LEFT}y"), "xyz"),
        ("yz\x01x\x05é\x08!", "xyz!"),
        ("one two\x17\x17xyz", "xyz"),
        ("junk\x15xyzjunk\x1bOD\x1bOD\x1bOD\x1bOD\x0b", "xyz"),
        ("qxyz\x1b[1~\x1b[3~\x1b[F1", "xyz1"),
        ("aa xyz\x1b[1;5D\x15", "xyz"),
        ("junk\x03\x1b[200~xyz\x1b[201~", "xyz"),
        (&format!("{} xyz\x1bb\x15", "a".repeat(200)), "xyz"),
    ] {
        assert_eq!(edited(&mut bench, keys), line, "{keys:?}");
    }
}

#[test]
fn history_recalls_commands_and_nothing_else() {
    let mut bench = Bench::boot(&[]);
    let (spares, volumes) = (bench.run("help spare"), bench.run("volume list"));
    bench.refuse("correct horse battery staple", "no command");
    assert_eq!(bench.run(UP), volumes);
    assert_eq!(bench.run(&format!("{UP}{UP}")), spares);
    assert_eq!(edited(&mut bench, &format!("xyz{UP}\x1b[B")), "xyz");
}

/// Types as a person does, with a pause after each tab, and gives the echo.
fn complete(bench: &mut Bench, keys: &str) -> String {
    for burst in keys.split_inclusive('\t') {
        bench.send(burst);
        bench.idle(Duration::from_millis(100));
    }
    bench.send("\x03");
    bench.read_until("^C\n").split("^C").next().unwrap().into()
}

#[test]
fn tab_completes_commands_names_and_options() {
    let mut bench = Bench::boot(&disks(2, 64));
    bench.run("volume create tank raid1 d0 d1");
    bench.idle(Duration::from_secs(1));
    bench.run("status");
    assert_eq!(complete(&mut bench, "vol\tsh\tt\t--\t"), "volume show tank --json ");
    assert_eq!(
        complete(&mut bench, "volume create v con\td0 che\tof\t"),
        "volume create v concat d0 checksums=off "
    );
    assert_eq!(complete(&mut bench, "help exp\tre\t"), "help export remove ");
    assert!(complete(&mut bench, "export add tank \t").contains("\n  aoe iscsi nbd\n"));
    // Pasted, a tab is a space, and never turns a name into another.
    bench.refuse("volume\tdelete\tt\t--yes", "no volume \"t\"");
}

#[test]
fn mistakes_get_a_hint() {
    let mut bench = Bench::boot(&disks(2, 64));
    for (line, hint) in [
        ("volmue list", "did you mean `volume list`?"),
        ("list volumes", "did you mean `volume list`?"),
        ("volume craete", "did you mean `volume create`?"),
        ("export delete", "did you mean `export remove`?"),
        ("stauts", "did you mean `status`?"),
        ("disk", "needs one of: list, show"),
        ("disk list -json", "did you mean `--json`?"),
        ("volume create v raid1", "DISK is missing; usage: volume create NAME"),
        ("volume create v raid1 d0 d1 sise=1g", "did you mean `size=SIZE`?"),
        ("volume create v raid1 d0 d1 size=1,5g", "is not a size"),
        ("volume create v raid1 d0 d1 size= 1g", "needs a value"),
        ("volume create v raid7 d0 d1", "use one of: concat, raid0"),
        ("disk show \"d0", "quote is not closed"),
    ] {
        bench.refuse(line, hint);
    }
    assert_eq!(bench.column("disk list", "state"), ["blank", "blank"]);
}

#[test]
fn a_pasted_script_loses_nothing_whatever_its_line_endings() {
    let mut bench = Bench::boot(&disks(2, 64));
    let mut script =
        String::from("\u{feff}# two mirrors\r\nVOLUME Create a RAID-1 d0 d1 SIZE=8M\r\n\r\nvolume wait a\n");
    script += "volume\u{a0}create “b” raid1 d0 d1 size=8MiB  # comment\rstats live\r\nvolume list –json\n";
    script += &"help volume\r\n".repeat(300);
    bench.send(script + "export add b nbd\n");
    let said = bench.read_until("Exported as");
    assert_eq!(
        (said.lines().filter(|line| *line == "ok").count(), said.contains("error: ")),
        (306, false),
        "{said}"
    );
}

#[test]
fn events_wait_for_the_end_of_a_command_and_start_their_own_line() {
    let mut bench = Bench::boot(&[]);
    bench.send("stats\r");
    bench.idle(Duration::from_millis(500));
    bench.system().log(Severity::Warning, "during\n\x1b[2J");
    let said = bench.read_until("during");
    assert!(said.contains("\nok\n[") && said.contains("WARNING during\\n\\u{1b}[2J\n"), "{said}");

    bench.send("log 1");
    bench.idle(Duration::from_millis(10));
    bench.system().log(Severity::Info, "while typing");
    let said = bench.read_until("while typing");
    assert!(said.starts_with("log 1\n[") && said.ends_with("while typing\ncairn> log 1"), "{said}");
    assert!(bench.run("").contains("while typing"));
}

#[test]
fn destruction_needs_a_yes() {
    let mut bench = Bench::boot(&disks(1, 64));
    bench.run("volume create v concat d0");
    for answer in ["\r", "no\r", "yess\r", "yes\x03"] {
        assert!(bench.press(format!("volume delete v\r{answer}")).unwrap().contains("nothing was changed"));
    }
    assert!(bench.run("volume delete v\rYes").contains("This destroys volume v"));
    assert!(bench.json("volume list").is_empty());
}

#[test]
fn a_secret_is_never_shown() {
    let mut bench = Bench::boot(&disks(1, 64));
    bench.run("volume create v concat d0");
    bench.refuse("export add v iscsi chap=ann\rswordfish-one\rswordfish-two", "differ");
    bench.run("export add v iscsi chap=ann\rswordfish-oné\x7fe\rjunk\x15swordfish-one");
    for line in ["export list", "export list --json", "log", "config dump", &UP.repeat(20)] {
        bench.attempt(line);
    }
    assert!(!String::from_utf8_lossy(bench.raw_transcript()).contains("swordfish"));
    let exports = bench.system().manager.exports();
    let cairn_block::Protocol::Iscsi { chap: Some(chap), .. } = &exports[0].protocol else { panic!() };
    assert_eq!(chap.secret, "swordfish-one");
}

#[test]
fn the_machine_goes_down_after_its_last_word() {
    let disks = disks(2, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid1 d0 d1");
    bench.send("reboot\rvolume delete v --yes\r");
    assert_eq!(bench.try_until(|bench| bench.chassis.ending.get()), Ok(Ending::Reboot));
    assert!(bench.raw_transcript().ends_with(b"reboot\r\nok\r\n"));
    drop(bench);

    // The power button works even while a question is open.
    let mut bench = Bench::boot(&disks);
    bench.send("volume delete v\r");
    assert!(!bench.read_until("(yes/no)").ends_with(PROMPT));
    bench.appliance.power_button();
    assert_eq!(bench.try_until(|bench| bench.chassis.ending.get()), Ok(Ending::PowerOff));
}
