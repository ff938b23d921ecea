//! The manual says what the console does.

use std::path::{Path, PathBuf};

use cairn_appliance::commands::{self, NOUNS};

use crate::bench::{Bench, PROMPT, disks};

fn page(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs").join(name)
}

#[test]
fn the_reference_is_current() {
    if std::env::var_os("CAIRN_BLESS").is_some() {
        std::fs::write(page("commands.md"), commands::reference()).unwrap();
    }
    let is_current =
        std::fs::read_to_string(page("commands.md")).is_ok_and(|text| text == commands::reference());
    assert!(is_current, "run `CAIRN_BLESS=1 cargo test -p cairn-appliance reference`");
}

#[test]
fn every_command_has_help_whose_examples_fit_its_usage() {
    let mut bench = Bench::boot(&[]);
    for command in commands::all() {
        let help = bench.run(&format!("help {}", command.name));
        assert!(
            !command.examples.is_empty() && !help.contains(PROMPT) && !help.contains("passphrase: "),
            "{help}"
        );
        assert!(
            !matches!(command.verb(), Some("list" | "show")) || command.usage.contains("[--json]"),
            "{help}"
        );
        command.examples.iter().for_each(|example| assert_eq!(commands::check(example), Ok(command.name)));
    }
    let overview = bench.run("help");
    assert!(NOUNS.iter().all(|noun| overview.contains(noun.name)));
}

/// Types each command in the page's transcripts. Its output must be as shown, where that has no digits.
fn follow(name: &str, mib: u64) {
    let (text, mut bench) = (std::fs::read_to_string(page(name)).unwrap(), Bench::boot(&disks(5, mib)));
    let transcripts = text.split("```").skip(1).step_by(2);
    let exchanges: Vec<&str> = transcripts.flat_map(|block| block.split(PROMPT).skip(1)).collect();
    assert!(exchanges.len() > 5);
    for exchange in exchanges {
        let (line, shown) = exchange.split_once('\n').unwrap();
        let said = bench.attempt(line);
        println!("{PROMPT}{line}\n{said}");
        let words = |text: &str| -> Vec<String> {
            let lines = text.lines().filter(|line| !line.starts_with(['[', '|']));
            lines
                .flat_map(str::split_whitespace)
                .filter(|word| !word.contains(|c: char| c.is_ascii_digit()))
                .map(Into::into)
                .collect()
        };
        assert_eq!(words(&said), words(shown), "{line}");
    }
}

#[test]
fn the_first_array_can_be_followed() {
    follow("first-array.md", 4096);
}

#[test]
fn the_pages_on_snapshots_and_objects_can_be_followed() {
    follow("snapshots.md", 4096);
    follow("objects.md", 4096);
}
