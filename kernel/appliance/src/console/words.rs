//! Splits a line into words.

use alloc::string::String;
use alloc::vec::Vec;

use crate::commands::Failure;
use crate::failure;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Word {
    pub text: String,
    /// It began with a quote, so it is a name even if it looks like an option.
    pub literal: bool,
}

/// The quote that closes `opening`. Word processors turn straight quotes into the curly ones.
fn closing_quote(opening: char) -> Option<char> {
    match opening {
        '"' | '\'' => Some(opening),
        '“' => Some('”'),
        '‘' => Some('’'),
        _ => None,
    }
}

/// Quotes keep spaces in a word, and a word that starts with `#` starts a comment.
pub fn split(line: &str) -> Result<Vec<Word>, Failure> {
    let mut words = Vec::new();
    let mut characters = line.chars().peekable();
    loop {
        while characters.next_if(|character| character.is_whitespace()).is_some() {}
        let Some(&first) = characters.peek().filter(|&&first| first != '#') else { return Ok(words) };
        let mut word = Word { text: String::new(), literal: closing_quote(first).is_some() };
        // They also make one long dash of two short ones.
        if characters.next_if(|dash| matches!(dash, '–' | '—')).is_some() {
            word.text.push_str("--");
        }
        while let Some(character) = characters.next_if(|character| !character.is_whitespace()) {
            let Some(closing) = closing_quote(character) else {
                word.text.push(character);
                continue;
            };
            word.text.extend(core::iter::from_fn(|| characters.next_if(|&next| next != closing)));
            characters.next().ok_or_else(|| failure!("a quote is not closed: end it with {closing}"))?;
        }
        if word.text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(failure!("the line is not valid UTF-8: check the terminal's encoding and speed"));
        }
        words.push(word);
    }
}

/// Writes `text` so that [`split`] gives it back as one word.
pub fn quote(text: &str) -> String {
    if text.contains('"') {
        alloc::format!("'{text}'")
    } else if text.contains(|c: char| c.is_whitespace() || c == '#' || closing_quote(c).is_some()) {
        alloc::format!("\"{text}\"")
    } else {
        text.into()
    }
}
