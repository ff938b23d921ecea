//! The appliance, driven through its console.

use std::ops::{Deref, DerefMut};

use crate::{Json, Machine, wait_for};

const PROMPT: &str = "cairn> ";

/// A machine whose console is at the prompt between calls.
pub struct Cairn(Machine);

impl Cairn {
    #[track_caller]
    pub fn at_prompt(machine: Machine) -> Self {
        let mut cairn = Self(machine);
        cairn.prompt();
        cairn
    }

    /// Reads through the next prompt.
    #[track_caller]
    pub fn prompt(&mut self) -> String {
        self.read_until(PROMPT)
    }

    /// Types a command, and each of `passphrases` when it is asked for. Gives the lines between
    /// the echo and `ok`, or else the text after `error: `.
    #[track_caller]
    pub fn attempt(&mut self, line: &str, passphrases: &[&str]) -> Result<String, String> {
        self.send(format!("{line}\r"));
        let mut said = String::new();
        let mut passphrases = passphrases.iter();
        loop {
            said += &self.read_through(&format!("the end of {line:?}"), question_or_verdict);
            if said.ends_with('\n') {
                break;
            }
            let passphrase = passphrases.next().expect("no more passphrases are asked for than were given");
            self.send(format!("{passphrase}\r"));
        }
        self.prompt();
        // Events may come first, and each has the prompt and the typing so far shown again.
        let lines: Vec<_> = said.lines().collect();
        let echo = lines.iter().rposition(|shown| shown.starts_with(PROMPT)).unwrap_or(0);
        let (verdict, output) = lines[echo..].split_last().expect("there is a verdict");
        match verdict.strip_prefix("error: ") {
            Some(cause) => Err(cause.to_string()),
            None => Ok(output.iter().skip(1).flat_map(|line| [line, "\n"]).collect()),
        }
    }

    /// A command that must succeed. Gives what it printed.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        self.run_with(line, &[])
    }

    #[track_caller]
    pub fn run_with(&mut self, line: &str, passphrases: &[&str]) -> String {
        self.attempt(line, passphrases).expect(line)
    }

    /// A command that must be refused. Gives the cause.
    #[track_caller]
    pub fn refuse(&mut self, line: &str) -> String {
        self.attempt(line, &[]).expect_err(line)
    }

    /// Runs a command with `--json`.
    #[track_caller]
    pub fn json(&mut self, line: &str) -> Json {
        let said = self.run(&format!("{line} --json"));
        jzon::parse(said.lines().last().unwrap_or_default()).expect(&said)
    }

    /// The state of a `volume` or a `disk`.
    #[track_caller]
    pub fn state(&mut self, noun: &str, name: &str) -> String {
        self.json(&format!("{noun} show {name}"))["state"].to_string()
    }

    /// Waits until `volume` is listed, in one of `states`.
    #[track_caller]
    pub fn await_state(&mut self, volume: &str, states: &[&str]) {
        wait_for(&format!("{volume} to be one of {states:?}"), || {
            let matches =
                |entry: &Json| entry["name"] == volume && states.iter().any(|&state| entry["state"] == state);
            self.json("volume list").members().any(matches).then_some(())
        });
    }

    /// Waits until the console has printed `text`, at any time since the start.
    #[track_caller]
    pub fn await_event(&mut self, text: &str) {
        wait_for(&format!("{text:?} on the console"), || {
            let running = self.is_running();
            let found = self.transcript().contains(text);
            assert!(found || running, "the machine stopped before it printed {text:?}");
            found.then_some(())
        });
    }

    /// Stops cleanly, and waits for the power to go off.
    #[track_caller]
    pub fn shutdown(mut self) {
        self.send("shutdown\r");
        assert_eq!(self.wait_for_exit(), "guest-shutdown");
    }
}

/// Where a passphrase is asked for, or the line that ends a command ends.
fn question_or_verdict(fresh: &[u8]) -> Option<usize> {
    let mut end = 0;
    fresh.split_inclusive(|&byte| byte == b'\n').enumerate().find_map(|(index, line)| {
        end += line.len();
        let is_error = line.starts_with(b"error: ");
        let is_verdict = line == b"ok\n" || is_error && line.ends_with(b"\n");
        let is_question = !is_error && (line.ends_with(b"passphrase: ") || line.ends_with(b"again: "));
        // The first line is the rest of the echo.
        (index > 0 && (is_verdict || is_question)).then_some(end)
    })
}

impl Deref for Cairn {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.0
    }
}

impl DerefMut for Cairn {
    fn deref_mut(&mut self) -> &mut Machine {
        &mut self.0
    }
}
