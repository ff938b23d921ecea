//! Edits one line.
//!
//! Typing at the end is only echoed, so a script sees just what it sent. The terminal's width is
//! unknown: once a line that may have wrapped is edited, it moves to a fresh row and scrolls sideways.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::Terminal;
use super::keys::Key;

pub const MAX_LINE_CHARS: usize = 8192;
/// Fits the narrowest usual terminal without touching its last column.
const COLUMNS: usize = 79;

pub enum Entered {
    Line(String),
    TooLong,
    Cancelled,
}

pub struct Editor<'a> {
    terminal: &'a Terminal,
    prompt: &'a str,
    line: Vec<char>,
    cursor: usize,
    /// The first character that shows.
    scroll: usize,
    /// The echo has run past [`COLUMNS`], so the prompt may be on an earlier row.
    wrapped: bool,
    /// Characters were dropped. What is left must never run, since it could mean something else.
    overflowed: bool,
}

impl<'a> Editor<'a> {
    pub fn new(terminal: &'a Terminal, prompt: &'a str) -> Self {
        terminal.raw(prompt);
        Self { terminal, prompt, line: Vec::new(), cursor: 0, scroll: 0, wrapped: false, overflowed: false }
    }

    /// Reads a line with no history and no completion, in which a tab is a space.
    pub async fn read(terminal: &'a Terminal, prompt: &'a str) -> Entered {
        let mut editor = Self::new(terminal, prompt);
        loop {
            if let Some(entered) = editor.press(terminal.key().await) {
                return entered;
            }
        }
    }

    pub fn text(&self) -> String {
        self.line.iter().collect()
    }

    pub fn before_cursor(&self) -> String {
        self.line[..self.cursor].iter().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    pub fn set_text(&mut self, text: &str) {
        self.line = text.chars().collect();
        self.overflowed = false;
        self.move_to(self.line.len());
    }

    /// Puts `text` in place of the `count` characters before the cursor.
    pub fn replace(&mut self, count: usize, text: &str) {
        let start = self.cursor - count;
        let kept =
            self.line[start..self.cursor].iter().zip(text.chars()).take_while(|(a, b)| **a == *b).count();
        if kept < count {
            self.remove(start + kept, self.cursor);
        }
        text.chars().skip(kept).for_each(|character| self.insert(character));
    }

    pub fn press(&mut self, key: Key) -> Option<Entered> {
        let (cursor, end) = (self.cursor, self.line.len());
        match key {
            Key::Enter => {
                self.terminal.raw("\r\n");
                return Some(if self.overflowed { Entered::TooLong } else { Entered::Line(self.text()) });
            }
            Key::Interrupt => {
                self.terminal.raw("^C\r\n");
                return Some(Entered::Cancelled);
            }
            Key::Char(character) => self.insert(character),
            Key::Tab => self.insert(' '),
            Key::Backspace => self.remove(cursor.saturating_sub(1), cursor),
            Key::Delete => self.remove(cursor, end.min(cursor + 1)),
            Key::KillWord => self.remove(self.word_start(), cursor),
            Key::KillToStart => self.remove(0, cursor),
            Key::KillToEnd => self.remove(cursor, end),
            Key::Left => self.move_to(cursor.saturating_sub(1)),
            Key::Right => self.move_to(end.min(cursor + 1)),
            Key::WordLeft => self.move_to(self.word_start()),
            Key::WordRight => self.move_to(self.word_end()),
            Key::Home => self.move_to(0),
            Key::End => self.move_to(end),
            Key::Redraw => {
                self.terminal.raw("\x1b[H\x1b[2J");
                self.show();
            }
            Key::Up | Key::Down => {}
        }
        None
    }

    /// Clears the way for other output, after which [`show`](Self::show) brings the line back.
    pub fn hide(&mut self) {
        if self.wrapped { self.terminal.raw("\r\n") } else { self.terminal.erase_line() }
    }

    pub fn show(&mut self) {
        self.wrapped = false;
        self.terminal.raw(self.prompt);
        if !self.is_empty() {
            self.move_to(self.cursor);
        }
    }

    fn width(&self) -> usize {
        COLUMNS.saturating_sub(self.prompt.len()).max(8)
    }

    fn word_start(&self) -> usize {
        let before = &self.line[..self.cursor];
        let last = before.iter().rposition(|c| !c.is_whitespace()).unwrap_or(0);
        before[..last].iter().rposition(|c| c.is_whitespace()).map_or(0, |space| space + 1)
    }

    fn word_end(&self) -> usize {
        let rest = self.line[self.cursor..].iter().skip_while(|c| c.is_whitespace());
        self.line.len() - rest.skip_while(|c| !c.is_whitespace()).count()
    }

    fn insert(&mut self, character: char) {
        if self.line.len() >= MAX_LINE_CHARS {
            self.overflowed = true;
            return;
        }
        self.line.insert(self.cursor, character);
        if self.cursor + 1 < self.line.len() || self.scroll > 0 {
            return self.move_to(self.cursor + 1);
        }
        self.cursor += 1;
        self.wrapped |= self.cursor > self.width();
        self.terminal.raw(shown(character).encode_utf8(&mut [0; 4]));
    }

    fn remove(&mut self, start: usize, end: usize) {
        if start < end {
            self.line.drain(start..end);
            self.overflowed &= !self.line.is_empty();
            self.move_to(start);
        }
    }

    /// Moves the cursor, and draws what shows of the line.
    fn move_to(&mut self, cursor: usize) {
        if core::mem::take(&mut self.wrapped) {
            self.terminal.raw("\r\n");
            self.terminal.raw(self.prompt);
        }
        let width = self.width();
        self.cursor = cursor;
        self.scroll = self.scroll.min(self.line.len().saturating_sub(width));
        self.scroll = self.scroll.clamp(cursor.saturating_sub(width), cursor);
        let visible: String = self.line[self.scroll..].iter().take(width).copied().map(shown).collect();
        let margin = self.prompt.len();
        self.terminal
            .raw(&format!("\r\x1b[{margin}C{visible}\x1b[K\r\x1b[{}C", margin + cursor - self.scroll));
    }
}

fn shown(character: char) -> char {
    if crate::text::is_command(character) { '?' } else { character }
}
