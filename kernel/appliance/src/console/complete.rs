//! Tab completion, from the commands' usage lines.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::words::{quote, split};
use crate::System;
use crate::commands::{self, NOUNS, Usage};

pub struct Completion {
    /// What has been typed of the last word.
    pub partial: String,
    /// Sorted, and each begins with `partial` in some letter case.
    pub candidates: Vec<String>,
    /// The word is part of the command's name, and not an argument.
    pub is_keyword: bool,
}

impl Completion {
    pub fn new(system: &System, before_cursor: &str) -> Self {
        let partial = before_cursor.rsplit(char::is_whitespace).next().unwrap_or_default();
        let words = split(&before_cursor[..before_cursor.len() - partial.len()]).unwrap_or_default();
        let asks_help = words.first().is_some_and(|word| word.text.eq_ignore_ascii_case("help"));
        let words = &words[usize::from(asks_help)..];
        let (mut candidates, is_keyword) = match (words, commands::find(words)) {
            ([], _) => (NOUNS.iter().map(|noun| noun.name.into()).collect(), true),
            (_, Ok((command, rest))) if !asks_help => {
                (Usage::of(command).candidates(system, rest, partial), false)
            }
            ([noun], _) => {
                let verbs = commands::family(&noun.text).filter_map(|command| command.verb());
                (verbs.map(ToString::to_string).collect(), true)
            }
            _ => (Vec::new(), false),
        };
        candidates.iter_mut().for_each(|candidate| *candidate = quote(candidate));
        candidates
            .retain(|word| word.get(..partial.len()).is_some_and(|head| head.eq_ignore_ascii_case(partial)));
        candidates.sort();
        candidates.dedup();
        Self { partial: partial.into(), candidates, is_keyword }
    }

    /// What can take the partial word's place, if that gets any further.
    pub fn replacement(&self) -> Option<String> {
        match self.candidates.as_slice() {
            [] => None,
            [only] if only.ends_with('=') => Some(only.clone()),
            [only] => Some(alloc::format!("{only} ")),
            [first, .., last] => {
                let shared = first.chars().zip(last.chars()).take_while(|(a, b)| a == b);
                Some(shared.map(|(a, _)| a).collect::<String>())
                    .filter(|text| text.len() > self.partial.len())
            }
        }
    }
}
