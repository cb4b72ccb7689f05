//! One cell of CSV: quoted as RFC 4180 says, and kept from running as a formula in a spreadsheet.

use std::borrow::Cow;

/// Put before a cell, it makes a spreadsheet take the rest as text.
const GUARD: u8 = b'\'';

#[derive(Debug, Clone, Copy)]
pub(super) struct Style {
    pub(super) separator: u8,
    pub(super) guard_formulas: bool,
}

impl Style {
    pub(super) fn put_text(self, text: &[u8], out: &mut Vec<u8>) {
        let guarded = self.guards(text);
        let special = |&byte: &u8| byte == self.separator || byte == b'"' || is_break(&byte);
        let quoted = text.iter().any(special) || (!guarded && text.starts_with(b" ")) || text.ends_with(b" ");
        out.extend(quoted.then_some(b'"'));
        out.extend(guarded.then_some(GUARD));
        if !quoted {
            return out.extend_from_slice(text);
        }
        for (index, part) in text.split_inclusive(is_break).enumerate() {
            out.extend((index > 0 && self.guards_part(part)).then_some(GUARD));
            for piece in part.split_inclusive(|&byte| byte == b'"') {
                out.extend_from_slice(piece);
                out.extend(piece.ends_with(b"\"").then_some(b'"'));
            }
        }
        out.push(b'"');
    }

    /// Writes a JSON string as its text, null as nothing, and any other value as its JSON.
    pub(super) fn put_json(self, json: &[u8], out: &mut Vec<u8>) {
        match json.first() {
            None | Some(b'n') => {}
            Some(b'"' | b'[' | b'{') => self.put_text(json_string(json).as_deref().unwrap_or(json), out),
            Some(_) => out.extend_from_slice(json),
        }
    }

    /// Undoes the guards in a cell that [`Style::put_text`] wrote.
    pub(super) fn unguard(self, cell: &[u8]) -> Vec<u8> {
        let cell = cell.strip_prefix(&[GUARD]).filter(|text| self.guards(text)).unwrap_or(cell);
        let parts = cell.split_inclusive(is_break).enumerate().map(|(index, part)| {
            part.strip_prefix(&[GUARD]).filter(|rest| index > 0 && self.guards_part(rest)).unwrap_or(part)
        });
        parts.flatten().copied().collect()
    }

    /// Whether text that follows a break needs a guard. A list with dashes does not, unless it could call something.
    fn guards_part(self, part: &[u8]) -> bool {
        self.guard_formulas
            && match part.iter().find(|byte| !b" \"".contains(byte)) {
                Some(b'=') => true,
                Some(b'+' | b'-' | b'@') => part.iter().any(|byte| b"(|".contains(byte)),
                _ => false,
            }
    }

    fn guards(self, text: &[u8]) -> bool {
        let is_number = || std::str::from_utf8(text).is_ok_and(|text| text.parse::<f64>().is_ok());
        let first = text.iter().find(|&&byte| byte != b' ');
        self.guard_formulas && matches!(first, Some(b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r' | b'\n')) && !is_number()
    }
}

/// Where a spreadsheet that expects another separator begins a new cell, whatever the quotes say.
fn is_break(byte: &u8) -> bool {
    matches!(byte, b';' | b'\t' | b'\n' | b'\r')
}

/// The text of `json`, if it is a string.
pub(super) fn json_string(json: &[u8]) -> Option<Cow<'_, [u8]>> {
    let inner = json.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    if inner.contains(&b'\\') {
        serde_json::from_slice::<String>(json).ok().map(|text| Cow::Owned(text.into_bytes()))
    } else {
        Some(Cow::Borrowed(inner))
    }
}
