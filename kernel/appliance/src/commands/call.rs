//! What a running command has to work with.

use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::{self, Display};
use core::ops::RangeInclusive;
use core::str::FromStr;

use cairn_manager::Manager;

use super::usage::Arguments;
use crate::System;
use crate::console::Secret;
use crate::text::{Json, Table, parse_number, parse_size, parse_switch};

/// Why a command was refused and what to do, in one line. Any error becomes one with `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure(String);

pub type Outcome = Result<(), Failure>;

/// Makes a [`Failure`] as `format!` makes a string.
#[macro_export]
macro_rules! failure {
    ($($format:tt)*) => {
        $crate::commands::Failure::new(format_args!($($format)*))
    };
}

impl Failure {
    pub fn new(cause: impl Display) -> Self {
        Self(cause.to_string())
    }

    /// The user pressed Ctrl-C at a question.
    pub fn cancelled() -> Self {
        Self::new("cancelled; nothing was changed")
    }
}

impl<E: core::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One run of a command, with arguments that fit its usage.
pub struct Call {
    pub system: Rc<System>,
    arguments: Arguments,
}

impl Call {
    pub(super) fn new(system: &Rc<System>, arguments: Arguments) -> Self {
        Self { system: system.clone(), arguments }
    }

    pub fn manager(&self) -> &Manager {
        &self.system.manager
    }

    /// An argument that the usage requires. A choice comes in lower case.
    pub fn arg(&self, index: usize) -> &str {
        self.optional_arg(index).unwrap_or_default()
    }

    pub fn optional_arg(&self, index: usize) -> Option<&str> {
        self.arguments.positional.get(index).map(String::as_str)
    }

    /// The arguments from `index` on.
    pub fn args_from(&self, index: usize) -> Vec<&str> {
        self.arguments.positional.iter().skip(index).map(String::as_str).collect()
    }

    /// The value of `key=`.
    pub fn option(&self, key: &str) -> Option<&str> {
        self.arguments.named.iter().find(|(name, _)| *name == key).map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str) -> bool {
        self.option(name).is_some()
    }

    pub fn size(&self, key: &str) -> Result<Option<u64>, Failure> {
        self.option(key).map(parse_size).transpose()
    }

    pub fn switch(&self, key: &str) -> Result<Option<bool>, Failure> {
        self.option(key).map(|text| parse_switch(key, text)).transpose()
    }

    pub fn wants_json(&self) -> bool {
        self.flag("--json")
    }

    /// Prints a line. Control characters in it are spelled out.
    pub fn say(&self, line: impl Display) {
        self.system.terminal.line(&line.to_string());
    }

    pub fn table(&self, table: &Table) {
        table.lines().for_each(|line| self.say(line));
    }

    /// Prints `items` as a JSON array if that was asked for, and otherwise as a table, or as `none`
    /// if there are none.
    pub fn list<T>(
        &self,
        items: &[T],
        json: impl Fn(&T) -> Json,
        headings: &[&str],
        row: impl Fn(&mut Table, &T),
        none: &str,
    ) {
        if self.wants_json() {
            self.say(Json::array(items.iter().map(json)));
        } else if items.is_empty() {
            self.say(none);
        } else {
            let mut table = Table::new(headings);
            items.iter().for_each(|item| row(&mut table, item));
            self.table(&table);
        }
    }

    /// The value of `key=` as a whole number.
    pub fn number<T>(&self, key: &str, range: RangeInclusive<T>) -> Result<Option<T>, Failure>
    where
        T: FromStr + PartialOrd + Display,
    {
        self.option(key).map(|text| parse_number(key, text, range)).transpose()
    }

    /// Says what is about to be destroyed and asks, unless `--yes` was given.
    pub async fn confirm(&self, warning: impl Display) -> Outcome {
        if self.flag("--yes") {
            return Ok(());
        }
        self.say(warning);
        let answer = self.system.terminal.ask("Go on? (yes/no) ").await?;
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(failure!("not confirmed, so nothing was changed; answer yes, or add --yes")),
        }
    }

    /// Call after changing a setting.
    pub fn note_if_unsaved(&self) {
        if !self.manager().has_drives() {
            self.say("There is no drive yet; this will be saved with the first.");
        }
    }

    /// Asks, unechoed, with `prefix` and then `passphrase: `.
    pub async fn passphrase(&self, prefix: &str) -> Result<Secret, Failure> {
        self.system.terminal.ask_secret(&[prefix, "passphrase: "].concat()).await
    }

    /// Asks twice, and refuses an empty one.
    pub async fn new_passphrase(&self, prefix: &str) -> Result<Secret, Failure> {
        let first = self.passphrase(prefix).await?;
        if first != self.system.terminal.ask_secret("again: ").await? {
            return Err(failure!("the two passphrases differ; nothing was changed"));
        }
        if first.is_empty() {
            return Err(failure!("a passphrase cannot be empty"));
        }
        Ok(first)
    }
}
