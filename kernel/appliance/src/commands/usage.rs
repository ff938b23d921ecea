//! Checks and completes arguments by a command's usage line.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::{Command, Failure, NOUNS};
use crate::console::words::Word;
use crate::text::{closest, quoted};
use crate::{System, failure};

/// One word of a usage line.
#[derive(Clone, Copy)]
struct Part {
    /// A placeholder, choices, a flag, or an option's key.
    name: &'static str,
    /// What an option takes.
    value: Option<&'static str>,
    optional: bool,
    repeats: bool,
}

/// Arguments that fit the usage.
#[derive(Default)]
pub struct Arguments {
    pub positional: Vec<String>,
    /// Flags have an empty value.
    pub named: Vec<(&'static str, String)>,
}

pub struct Usage {
    command: &'static Command,
    positional: Vec<Part>,
    named: Vec<Part>,
}

fn is_keyword(text: &str) -> bool {
    !text.contains(|character: char| character.is_ascii_uppercase())
}

/// What can stand for `form`, which is keywords and placeholders between bars.
fn choices(system: &System, form: &'static str) -> Vec<String> {
    let names = |choice: &'static str| match NOUNS
        .iter()
        .flat_map(|noun| noun.names)
        .find(|(name, _)| *name == choice)
    {
        Some((_, names)) => names(system),
        None => is_keyword(choice).then(|| choice.to_string()).into_iter().collect(),
    };
    form.split('|').flat_map(names).collect()
}

impl Usage {
    pub fn of(command: &'static Command) -> Self {
        let parts = command.usage.split_whitespace().map(|word| {
            let inner = word.strip_prefix('[').and_then(|word| word.strip_suffix(']'));
            let text = inner.unwrap_or(word);
            let (name, value) = text.split_once('=').map_or((text, None), |(key, value)| (key, Some(value)));
            Part {
                name: name.trim_end_matches("..."),
                value,
                optional: inner.is_some(),
                repeats: name.ends_with("..."),
            }
        });
        let (named, positional) = parts.partition(|part| {
            part.value.is_some() || part.optional && is_keyword(part.name) && !part.name.contains('|')
        });
        Self { command, positional, named }
    }

    fn refuse(&self, cause: &str) -> Failure {
        failure!("{cause}; usage: {}", format!("{} {}", self.command.name, self.command.usage).trim_end())
    }

    fn slot(&self, index: usize) -> Option<&Part> {
        self.positional.get(index).or(self.positional.last().filter(|part| part.repeats))
    }

    fn unexpected(&self, word: &str) -> Failure {
        let key = word.split('=').next().unwrap_or(word);
        let bare = |name: &'static str| name.trim_start_matches('-');
        let meant = closest(key.trim_start_matches('-'), self.named.iter().map(|part| bare(part.name)));
        match self.named.iter().find(|part| Some(bare(part.name)) == meant) {
            Some(Part { name, value: Some(value), .. }) => {
                failure!("{} is not expected here; did you mean `{name}={value}`?", quoted(word))
            }
            Some(Part { name, .. }) => {
                failure!("{} is not expected here; did you mean `{name}`?", quoted(word))
            }
            None => self.refuse(&format!("{} is not expected here", quoted(word))),
        }
    }

    /// Sorts one more word into `arguments`.
    fn take(&self, arguments: &mut Arguments, word: &Word) -> Result<(), Failure> {
        let text = word.text.as_str();
        let (key, value) = text.split_once('=').map_or((text, None), |(key, value)| (key, Some(value)));
        let slot = self.slot(arguments.positional.len());
        let looks_named = !word.literal && (value.is_some() || text.starts_with("--"));
        // A volume may be called `ro`, so a bare word is a flag only once no argument is owed.
        let owed = self.positional.get(arguments.positional.len()).is_some_and(|part| !part.optional);
        let named = self
            .named
            .iter()
            .find(|part| part.name.eq_ignore_ascii_case(key) && part.value.is_some() == value.is_some());
        match (named, slot) {
            (Some(part), _) if looks_named || !owed && !word.literal => {
                if arguments.named.iter().any(|(name, _)| *name == part.name) {
                    return Err(failure!("`{}` is given twice", part.name));
                }
                if value == Some("") {
                    return Err(
                        self.refuse(&format!("`{}=` needs a value, with no space before it", part.name))
                    );
                }
                arguments.named.push((part.name, value.unwrap_or_default().into()));
            }
            // So that a script need not know which commands ask.
            (None, _) if looks_named && text.eq_ignore_ascii_case("--yes") => {}
            (_, Some(part)) if !looks_named && is_keyword(part.name) => {
                let choice = part.name.split('|').find(|choice| choice.eq_ignore_ascii_case(text));
                let refusal = || self.refuse(&format!("{} is not one of {}", quoted(text), part.name));
                arguments.positional.push(choice.ok_or_else(refusal)?.into());
            }
            (_, Some(_)) if !looks_named => arguments.positional.push(text.into()),
            _ => return Err(self.unexpected(text)),
        }
        Ok(())
    }

    pub fn check(&self, words: &[Word]) -> Result<Arguments, Failure> {
        let mut arguments = Arguments::default();
        words.iter().try_for_each(|word| self.take(&mut arguments, word))?;
        let absent =
            self.named.iter().filter(|part| arguments.named.iter().all(|(name, _)| *name != part.name));
        match self
            .positional
            .iter()
            .skip(arguments.positional.len())
            .chain(absent)
            .find(|part| !part.optional)
        {
            Some(missing) => Err(self.refuse(&format!("{} is missing", missing.name))),
            None => Ok(arguments),
        }
    }

    /// Whatever could follow `words`. `partial` is what has been typed of it.
    pub fn candidates(&self, system: &System, words: &[Word], partial: &str) -> Vec<String> {
        let mut arguments = Arguments::default();
        if words.iter().try_for_each(|word| self.take(&mut arguments, word)).is_err() {
            return Vec::new();
        }
        let unused =
            self.named.iter().filter(|part| arguments.named.iter().all(|(name, _)| *name != part.name));
        if let Some((key, _)) = partial.split_once('=') {
            let forms =
                unused.filter(|part| part.name.eq_ignore_ascii_case(key)).filter_map(|part| part.value);
            return forms
                .flat_map(|form| choices(system, form))
                .map(|value| format!("{key}={value}"))
                .collect();
        }
        let count = arguments.positional.len();
        let mut candidates = self.slot(count).map(|part| choices(system, part.name)).unwrap_or_default();
        candidates.retain(|candidate| !arguments.positional.contains(candidate));
        if self.positional.get(count).is_none_or(|part| part.optional) {
            candidates.extend(unused.map(|part| format!("{}{}", part.name, part.value.map_or("", |_| "="))));
        }
        candidates
    }
}
