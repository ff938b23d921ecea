//! Just enough JSON to read a LUKS 2 header. A value is a slice of the text, so nothing is allocated
//! and nothing recurses, however the text is nested.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Json<'a>(pub &'a [u8]);

/// Splits at the first `separator` that is outside all strings and brackets.
fn split_at_top(text: &[u8], separator: u8) -> (&[u8], &[u8]) {
    let (mut depth, mut quoted, mut escaped) = (0usize, false, false);
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            _ if quoted => {}
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ if byte == separator && depth == 0 => return (&text[..at], &text[at + 1..]),
            _ => {}
        }
    }
    (text, &[])
}

impl<'a> Json<'a> {
    fn inside(self, open: u8, close: u8) -> Option<&'a [u8]> {
        self.0.trim_ascii().strip_prefix(&[open])?.strip_suffix(&[close])
    }

    fn parts(self, open: u8, close: u8) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.inside(open, close).unwrap_or_default().trim_ascii();
        core::iter::from_fn(move || {
            let (part, after) = split_at_top(Some(rest).filter(|rest| !rest.is_empty())?, b',');
            rest = after;
            Some(part)
        })
    }

    /// Empty for anything but an array.
    pub fn items(self) -> impl Iterator<Item = Self> {
        self.parts(b'[', b']').map(Self)
    }

    /// Empty for anything but an object.
    pub fn members(self) -> impl Iterator<Item = (&'a str, Self)> {
        self.parts(b'{', b'}')
            .map(|part| split_at_top(part, b':'))
            .map(|(key, value)| (Self(key).text(), Self(value)))
    }

    /// An empty value if there is no such member.
    pub fn get(self, key: &str) -> Self {
        self.members().find(|(name, _)| *name == key).map_or(Self(&[]), |(_, value)| value)
    }

    /// With its escapes left in. Empty for anything but a string.
    pub fn text(self) -> &'a str {
        self.inside(b'"', b'"').and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// LUKS puts 64-bit numbers in quotes.
    pub fn number(self) -> Option<u64> {
        str::from_utf8(self.inside(b'"', b'"').unwrap_or(self.0.trim_ascii())).ok()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_inside_strings_and_brackets_do_not_split() {
        let json =
            Json(br#" { "a" : {"x":[1,{"y":2}],"s":"},\":"} , "b":"12", "c": [ "0" , 7 ], "d":[ ] } "#);
        assert_eq!(json.get("a").get("s").text(), r#"},\":"#);
        assert_eq!(json.get("b").number(), Some(12));
        assert!(json.get("c").items().map(Json::number).eq([Some(0), Some(7)]));
        assert_eq!(json.get("d").items().count(), 0);
        assert_eq!(json.get("y").number(), None);
    }
}
