//! The task that prompts, runs commands, and shows events between them.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;
use core::time::Duration;

use super::complete::Completion;
use super::editor::{Editor, Entered, MAX_LINE_CHARS};
use super::keys::Key;
use super::words::split;
use super::{Secret, Terminal};
use crate::commands::{self, Failure, NOUNS};
use crate::text::{closest, wrap};
use crate::{System, failure};

const PROMPT: &str = "cairn> ";
const MAX_HISTORY: usize = 100;
const MAX_SECRET_BYTES: usize = 1024;
/// Events wait for this long a pause in the typing, so that they do not split a script's line.
const TYPING_PAUSE: Duration = Duration::from_secs(1);
/// A key that follows a tab sooner than this was pasted with it.
const PASTE_GAP: Duration = Duration::from_millis(25);

struct Shell {
    system: Rc<System>,
    history: VecDeque<String>,
    next_event: u64,
}

pub async fn run(system: Rc<System>) {
    let mut shell = Shell { system: system.clone(), history: VecDeque::new(), next_event: 0 };
    loop {
        shell.print_events();
        let entered = shell.read_line().await;
        let Some(_running) = system.begin_command().await else { return };
        let words = match entered {
            Entered::Cancelled => continue,
            Entered::TooLong => Err(too_long()),
            Entered::Line(line) => {
                shell.remember(&line);
                split(&line)
            }
        };
        let result = match words {
            Ok(words) if words.is_empty() => continue,
            Ok(words) => commands::run(&system, &words).await,
            Err(failure) => Err(failure),
        };
        match result {
            Ok(()) => system.terminal.line("ok"),
            Err(failure) => system.terminal.line(&format!("error: {failure}")),
        }
        if system.is_ending() {
            return;
        }
        // A pasted script must not keep the disks and the network waiting.
        system.runtime.yield_now().await;
    }
}

fn too_long() -> Failure {
    failure!("the line is longer than {MAX_LINE_CHARS} characters, and was ignored")
}

impl Shell {
    fn print_events(&mut self) {
        while let Some(event) = self.system.events.from(self.next_event) {
            if event.number > self.next_event {
                let missed = event.number - self.next_event;
                self.system.terminal.line(&format!("[{missed} events came too fast to be shown]"));
            }
            self.system.terminal.line(&event.to_string());
            self.next_event = event.number + 1;
        }
    }

    /// Keeps only what resembles a command. Anything else may be a passphrase typed a line too soon.
    fn remember(&mut self, line: &str) {
        let first = line.split_whitespace().next().unwrap_or_default();
        let resembles = closest(first, NOUNS.iter().map(|noun| noun.name)).is_some();
        if resembles && self.history.back().is_none_or(|last| last != line) {
            if self.history.len() == MAX_HISTORY {
                self.history.pop_front();
            }
            self.history.push_back(line.into());
        }
    }

    /// The next key, or `None` if there is an event to show first.
    async fn key_or_event(&self, typing: bool) -> Option<Key> {
        let System { terminal, events, runtime, .. } = &*self.system;
        let mut key = pin!(terminal.key());
        let mut event = pin!(async {
            events.next(self.next_event).await;
            terminal.room().await;
            if typing {
                runtime.sleep(TYPING_PAUSE).await;
            }
        });
        poll_fn(|context| match key.as_mut().poll(context) {
            Poll::Ready(key) => Poll::Ready(Some(key)),
            Poll::Pending => event.as_mut().poll(context).map(|()| None),
        })
        .await
    }

    async fn read_line(&mut self) -> Entered {
        let system = self.system.clone();
        let mut editor = Editor::new(&system.terminal, PROMPT);
        let (mut recalled, mut draft) = (self.history.len(), String::new());
        loop {
            match self.key_or_event(!editor.is_empty()).await {
                None => {
                    editor.hide();
                    self.print_events();
                    editor.show();
                }
                Some(Key::Up) if recalled > 0 => {
                    if recalled == self.history.len() {
                        draft = editor.text();
                    }
                    recalled -= 1;
                    editor.set_text(&self.history[recalled]);
                }
                Some(Key::Down) if recalled < self.history.len() => {
                    recalled += 1;
                    editor.set_text(self.history.get(recalled).unwrap_or(&draft));
                }
                Some(Key::Tab) => self.complete(&mut editor).await,
                Some(key) => {
                    if let Some(entered) = editor.press(key) {
                        return entered;
                    }
                }
            }
        }
    }

    async fn complete(&self, editor: &mut Editor<'_>) {
        let terminal = &self.system.terminal;
        let next = terminal.peek(PASTE_GAP).await;
        let pasted = next.is_some_and(|byte| !byte.is_ascii_control());
        let completion = Completion::new(&self.system, &editor.before_cursor());
        // In a pasted script a tab separates words, and must not turn one name into another.
        let separates = pasted && !completion.is_keyword || next.is_some() && completion.partial.is_empty();
        match completion.replacement() {
            Some(text) if !separates => editor.replace(completion.partial.chars().count(), &text),
            _ if next.is_some() => editor.replace(0, " "),
            _ if completion.candidates.is_empty() => {}
            _ => {
                terminal.raw("\r\n");
                wrap(&completion.candidates.join(" "), 76)
                    .iter()
                    .for_each(|line| terminal.line(&format!("  {line}")));
                editor.show();
            }
        }
        self.system.runtime.yield_now().await;
    }
}

impl Terminal {
    /// Asks for a line. Ctrl-C is a failure.
    pub async fn ask(&self, prompt: &str) -> Result<String, Failure> {
        match Editor::read(self, prompt).await {
            Entered::Line(line) => Ok(line),
            Entered::TooLong => Err(too_long()),
            Entered::Cancelled => Err(Failure::cancelled()),
        }
    }

    /// Asks for a line that is neither shown nor remembered. Ctrl-C is a failure.
    pub async fn ask_secret(&self, prompt: &str) -> Result<Secret, Failure> {
        self.raw(prompt);
        // Never grown, so that no copy is left behind in freed memory.
        let mut secret = Secret::new(Vec::with_capacity(MAX_SECRET_BYTES));
        let mut refusal = None;
        loop {
            let character = match self.key().await {
                Key::Enter => break,
                Key::Interrupt => {
                    refusal = Some(Failure::cancelled());
                    break;
                }
                Key::Char(character) => character,
                Key::Tab => '\t',
                Key::Backspace => {
                    while secret.pop().is_some_and(|byte| byte & 0xc0 == 0x80) {}
                    continue;
                }
                Key::KillToStart => {
                    secret.clear();
                    refusal = None;
                    continue;
                }
                _ => continue,
            };
            if character == char::REPLACEMENT_CHARACTER {
                refusal = Some(failure!("that was not valid UTF-8: check the terminal's encoding"));
            } else if secret.len() + character.len_utf8() > MAX_SECRET_BYTES {
                refusal = Some(failure!("that is longer than the limit of {MAX_SECRET_BYTES} bytes"));
            } else {
                secret.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        self.raw("\r\n");
        refusal.map_or(Ok(secret), Err)
    }
}
