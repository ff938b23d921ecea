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

/// What must not change in a transcript: all but figures and progress bars.
fn gist(text: &str) -> Vec<&str> {
    let words = text.lines().filter(|line| !line.starts_with(['|', '['])).flat_map(str::split_whitespace);
    words.filter(|word| !word.contains(|c: char| c.is_ascii_digit())).collect()
}

/// Types each command in the page's transcripts, and compares the output. `CAIRN_BLESS=1` copies it in.
fn follow(name: &str) {
    let disks = disks(5, 4096);
    disks.iter().for_each(|disk| disk.info().bus = "ahci");
    let (text, mut bench) = (std::fs::read_to_string(page(name)).unwrap(), Bench::boot(&disks));
    let mut replay = |exchange: &str| {
        let line = exchange.lines().next().unwrap();
        let said = bench.attempt(line);
        assert!(said.ends_with("ok"), "{line}: {said}");
        let lines = said.lines().filter(|line| !line.starts_with('|') || line.ends_with("100%"));
        format!("{PROMPT}{line}\n{}", lines.flat_map(|line| [line, "\n"]).collect::<String>())
    };
    let blocks = text.split("```").map(|block| match block.strip_prefix(&format!("\n{PROMPT}")) {
        Some(transcript) => format!("\n{}", transcript.split(PROMPT).map(&mut replay).collect::<String>()),
        None => block.into(),
    });
    let replayed = blocks.collect::<Vec<_>>().join("```");
    assert!(replayed.matches(PROMPT).count() > 5);
    match std::env::var_os("CAIRN_BLESS") {
        Some(_) => std::fs::write(page(name), replayed).unwrap(),
        None => assert_eq!(gist(&replayed), gist(&text), "{replayed}"),
    }
}

#[test]
fn the_readme_and_the_first_array_can_be_followed() {
    follow("../README.md");
    follow("first-array.md");
}

#[test]
fn the_pages_on_snapshots_and_objects_can_be_followed() {
    follow("snapshots.md");
    follow("objects.md");
}

#[test]
fn every_command_that_a_page_mentions_exists() {
    let mut mentions = 0;
    for path in std::fs::read_dir(page("")).unwrap().map(|entry| entry.unwrap().path()) {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let prose =
            text.split("```").step_by(2).filter(|_| path.extension().is_some_and(|kind| kind == "md"));
        for code in prose.flat_map(|prose| prose.split('`').skip(1).step_by(2)) {
            let [noun, verb, ..] = code.split_whitespace().collect::<Vec<_>>()[..] else { continue };
            let mut family =
                commands::all().filter(|command| command.name.starts_with(&format!("{noun} "))).peekable();
            if family.peek().is_some() && verb.chars().all(|letter| letter.is_ascii_lowercase()) {
                assert!(family.any(|command| command.verb() == Some(verb)), "{}: `{code}`", path.display());
                mentions += 1;
            }
        }
    }
    assert!(mentions > 100);
}
