//! Turns a terminal's bytes into keys: UTF-8, line endings, and VT100 and xterm sequences.

use core::time::Duration;

use cairn_block::Instant;

pub const CTRL_C: u8 = 0x03;
const ESCAPE: u8 = 0x1b;
/// A sequence that pauses for this long was a lone press of Escape, or line noise.
const SEQUENCE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// Bytes that are not UTF-8 give the replacement character.
    Char(char),
    Enter,
    Tab,
    Backspace,
    Delete,
    Left,
    Right,
    WordLeft,
    WordRight,
    Up,
    Down,
    Home,
    End,
    KillWord,
    KillToStart,
    KillToEnd,
    Redraw,
    Interrupt,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Ground,
    AfterReturn,
    Escape,
    /// `modified` is set by a second parameter, as Ctrl and Alt add to an arrow.
    Sequence {
        number: u8,
        modified: bool,
    },
    Utf8 {
        bytes: [u8; 4],
        have: usize,
    },
}

#[derive(Default)]
pub struct Decoder {
    state: State,
    last_byte_at: Instant,
    /// Part of a character was lost just before the end of the line.
    held: Option<Key>,
}

impl Decoder {
    /// Whether `byte` would only finish a CRLF.
    pub fn ends_crlf(&self, byte: u8) -> bool {
        matches!(self.state, State::AfterReturn) && matches!(byte, b'\n' | 0)
    }

    /// A key that the last byte gave besides the one returned for it.
    pub fn take_held(&mut self) -> Option<Key> {
        self.held.take()
    }

    pub fn feed(&mut self, byte: u8, now: Instant) -> Option<Key> {
        // Telnet pads with NUL, and so does ASCII that was saved as UTF-16, after these two marks.
        if matches!(byte, 0 | 0xfe | 0xff) {
            return None;
        }
        let stale = now - core::mem::replace(&mut self.last_byte_at, now) > SEQUENCE_TIMEOUT;
        match (core::mem::take(&mut self.state), byte) {
            (State::AfterReturn, b'\n') => None,
            (State::Escape, b' '..=0x7f) if !stale => self.escape(byte),
            (State::Sequence { number, modified }, b' '..=b'~') if !stale => {
                self.sequence(number, modified, byte)
            }
            (State::Utf8 { mut bytes, have }, 0x80..=0xbf) => {
                bytes[have] = byte;
                self.utf8(bytes, have + 1)
            }
            (State::Utf8 { .. }, _) => {
                self.held = self.ground(byte);
                Some(Key::Char(char::REPLACEMENT_CHARACTER))
            }
            _ => self.ground(byte),
        }
    }

    fn ground(&mut self, byte: u8) -> Option<Key> {
        Some(match byte {
            b'\r' => {
                self.state = State::AfterReturn;
                Key::Enter
            }
            b'\n' => Key::Enter,
            b'\t' => Key::Tab,
            0x08 | 0x7f => Key::Backspace,
            ESCAPE => {
                self.state = State::Escape;
                return None;
            }
            ..b' ' => match byte + b'@' {
                b'A' => Key::Home,
                b'B' => Key::Left,
                b'C' => Key::Interrupt,
                b'D' => Key::Delete,
                b'E' => Key::End,
                b'F' => Key::Right,
                b'K' => Key::KillToEnd,
                b'L' => Key::Redraw,
                b'N' => Key::Down,
                b'P' => Key::Up,
                b'U' => Key::KillToStart,
                b'W' => Key::KillWord,
                _ => return None,
            },
            _ => return self.utf8([byte, 0, 0, 0], 1),
        })
    }

    fn utf8(&mut self, bytes: [u8; 4], have: usize) -> Option<Key> {
        match core::str::from_utf8(&bytes[..have]) {
            // Byte-order marks and zero-width spaces come along with pasted text.
            Ok("\u{feff}" | "\u{200b}") => None,
            Ok(text) => text.chars().next().filter(|character| !character.is_control()).map(Key::Char),
            Err(error) if error.error_len().is_none() => {
                self.state = State::Utf8 { bytes, have };
                None
            }
            Err(_) => Some(Key::Char(char::REPLACEMENT_CHARACTER)),
        }
    }

    fn escape(&mut self, byte: u8) -> Option<Key> {
        match byte {
            b'[' | b'O' => {
                self.state = State::Sequence { number: 0, modified: false };
                None
            }
            b'b' => Some(Key::WordLeft),
            b'f' => Some(Key::WordRight),
            0x7f => Some(Key::KillWord),
            _ => self.ground(byte),
        }
    }

    fn sequence(&mut self, number: u8, modified: bool, byte: u8) -> Option<Key> {
        match (byte, number) {
            (b'A', _) => Some(Key::Up),
            (b'B', _) => Some(Key::Down),
            (b'C', _) => Some(if modified { Key::WordRight } else { Key::Right }),
            (b'D', _) => Some(if modified { Key::WordLeft } else { Key::Left }),
            (b'H', _) | (b'~', 1 | 7) => Some(Key::Home),
            (b'F', _) | (b'~', 4 | 8) => Some(Key::End),
            (b'~', 3) => Some(Key::Delete),
            (b'@'.., _) => None,
            _ => {
                let number = match byte {
                    b'0'..=b'9' if !modified => number.saturating_mul(10).saturating_add(byte - b'0'),
                    _ => number,
                };
                self.state = State::Sequence { number, modified: modified || byte == b';' };
                None
            }
        }
    }
}
