//! Markup in which everything but the template is text.

use core::fmt::{self, Display, Write};

use crate::text::printable;

/// Appends to a string as `write!` does, escaping every argument. Going through `concat!` makes
/// it a compile error for the template to capture a variable, which would escape the escaping.
macro_rules! html {
    ($out:expr, $template:literal $(, $argument:expr)* $(,)?) => {
        $out.push_str(&alloc::format!(concat!($template) $(, $crate::watch::html::Escaped(&$argument))*))
    };
}
pub(super) use html;

/// Safe between tags and inside a quoted attribute.
pub struct Escaped<'a>(pub &'a dyn Display);

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        printable(&alloc::format!("{}", self.0)).chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(out, "&#{};", u32::from(character)),
            _ => out.write_char(character),
        })
    }
}
