//! The console's commands, one file for each noun.
//!
//! To add a noun, write a file with a `NOUN` like `log.rs`'s, and name it in [`NOUNS`]. The checks on
//! arguments, tab completion, `help` and `docs/commands.md` all follow from that one entry.

mod call;
mod capability;
mod client;
mod config;
mod disk;
pub mod export;
mod foreign;
mod group;
mod help;
mod key;
mod log;
mod net;
pub mod object;
mod power;
mod remote;
mod reshape;
mod snapshot;
mod spare;
mod stats;
mod status;
mod store;
mod usage;
mod volume;
mod volume_report;
mod watch;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::pin::Pin;

pub use call::{Call, Failure, Outcome};
pub use help::reference;
pub(crate) use object::refuse_if_attached;
pub(crate) use usage::Usage;

use crate::console::words::{Word, split};
use crate::text::{closest, did_you_mean, join, quoted};
use crate::{System, failure};

/// In the order that `help` lists them.
#[rustfmt::skip]
pub static NOUNS: &[&Noun] = &[
    &disk::NOUN,
    &volume::NOUN,
    &reshape::NOUN,
    &key::LOCKING,
    &key::NOUN,
    &spare::NOUN,
    &config::NOUN,
    &foreign::NOUN,
    &snapshot::NOUN,
    &export::NOUN,
    &client::NOUN,
    &net::NOUN,
    &remote::NOUN,
    &store::NOUN,
    &group::NOUN,
    &object::NOUN,
    &capability::NOUN,
    &capability::API,
    &status::NOUN,
    &stats::NOUN,
    &log::NOUN,
    &watch::HTTP,
    &watch::SYSLOG,
    &watch::SNTP,
    &watch::SNMP,
    &help::NOUN,
    &power::REBOOT,
    &power::SHUTDOWN,
];

/// Lists what a placeholder can stand for just now.
pub type Names = fn(&System) -> Vec<String>;

pub struct Noun {
    /// The first word of its commands. Two entries may have the same one.
    pub name: &'static str,
    pub commands: &'static [Command],
    /// Completion for placeholders, such as `DISK`, in the usage of any noun's commands.
    pub names: &'static [(&'static str, Names)],
}

pub struct Command {
    /// The noun and its verb, or the noun alone.
    pub name: &'static str,
    /// What may follow the name. Arguments are checked and completed by it:
    ///
    /// | Form | Meaning |
    /// | --- | --- |
    /// | `DISK`, `[DISK]` | an argument, and one that may be left out |
    /// | `DISK...` | one or more |
    /// | `nbd\|aoe` | an argument that must be one of these |
    /// | `[size=SIZE]`, `[sync=on\|off]` | options; without brackets one is required |
    /// | `[ro]`, `[--json]`, `[--yes]` | flags |
    pub usage: &'static str,
    /// One short line.
    pub summary: &'static str,
    /// Paragraphs, one to a line.
    pub details: &'static str,
    pub examples: &'static [&'static str],
    /// Written `|call| Box::pin(function(call))`. The shell prints the last line, `ok` or the error.
    pub run: for<'a> fn(&'a Call) -> Pin<Box<dyn Future<Output = Outcome> + 'a>>,
}

impl Command {
    pub fn verb(&self) -> Option<&'static str> {
        self.name.split_once(' ').map(|(_, verb)| verb)
    }
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    NOUNS.iter().flat_map(|noun| noun.commands)
}

/// The commands that begin with `noun`.
pub(crate) fn family(noun: &str) -> impl Iterator<Item = &'static Command> {
    NOUNS.iter().filter(move |known| known.name.eq_ignore_ascii_case(noun)).flat_map(|noun| noun.commands)
}

/// The command that `words` begin with, and the words after its name.
pub(crate) fn find(words: &[Word]) -> Result<(&'static Command, &[Word]), Failure> {
    let [noun, rest @ ..] = words else { return Err(failure!("type `help` for the commands")) };
    let (noun, verb) = (noun.text.as_str(), rest.first().map(|verb| verb.text.as_str()));
    let has_verb =
        |command: &&Command| command.verb().zip(verb).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b));
    if let Some(command) = family(noun).find(has_verb) {
        return Ok((command, &rest[1..]));
    }
    match family(noun).find(|command| command.verb().is_none()) {
        Some(command) => Ok((command, rest)),
        None => Err(unknown(noun, verb)),
    }
}

fn unknown(noun: &str, verb: Option<&str>) -> Failure {
    let nearest_verb = |noun| {
        let verb = match verb?.to_ascii_lowercase().as_str() {
            "ls" => "list",
            "info" | "status" => "show",
            "rm" | "remove" | "destroy" | "delete" | "del" => {
                return family(noun).find(|command| matches!(command.verb(), Some("delete" | "remove")));
            }
            "new" | "add" | "create" | "make" => {
                return family(noun).find(|command| matches!(command.verb(), Some("create" | "add")));
            }
            typed => closest(typed, family(noun).filter_map(Command::verb))?,
        };
        family(noun).find(|command| command.verb() == Some(verb))
    };
    if family(noun).next().is_some() {
        let verbs = join(family(noun).filter_map(Command::verb), ", ");
        let Some(verb) = verb else { return failure!("{} needs one of: {verbs}", quoted(noun)) };
        let hint = nearest_verb(noun).map_or_else(
            || format!("use one of: {verbs}"),
            |command| format!("did you mean `{}`?", command.name),
        );
        return failure!("{} has no command {}; {hint}", quoted(noun), quoted(verb));
    }
    let nouns = || NOUNS.iter().map(|noun| noun.name);
    let swapped = verb.and_then(|verb| closest(verb, nouns())).and_then(|meant| {
        family(meant).find(|command| command.verb().is_some_and(|verb| verb.eq_ignore_ascii_case(noun)))
    });
    let hint = match swapped.or_else(|| closest(noun, nouns()).and_then(nearest_verb)) {
        Some(command) => format!("did you mean `{}`?", command.name),
        None => did_you_mean(noun, nouns(), "type `help` for the list"),
    };
    failure!("there is no command {}; {hint}", quoted(noun))
}

/// The name of the command that `line` would run, if its arguments fit the usage.
pub fn check(line: &str) -> Result<&'static str, Failure> {
    let words = split(line)?;
    let (command, rest) = find(&words)?;
    Usage::of(command).check(rest).map(|_| command.name)
}

pub(crate) async fn run(system: &Rc<System>, words: &[Word]) -> Outcome {
    let is_help = |word: &Word| !word.literal && matches!(word.text.as_str(), "?" | "-h" | "--help");
    if let Some(position) = words.iter().position(is_help) {
        return help::explain(&system.terminal, &words[..position]);
    }
    let (command, rest) = find(words)?;
    let call = Call::new(system, Usage::of(command).check(rest)?);
    (command.run)(&call).await
}
