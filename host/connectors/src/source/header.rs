//! Finding a table's header and separator.
//!
//! The header is the earliest line that, split by one of the usual separators, names the most of the fields that the
//! job reads. If none names any, it is the first line that does not look like a title.

use std::ops::Range;

use encoding_rs::{UTF_8, WINDOWS_1252};
use weir_schema::printable;

use super::sniff::{Found, More, Rules, Sample};
use crate::decode::syntax::{Cell, Flaw, MAX_COLUMNS, is_blank, lines, split_row};
use crate::decode::{Decimal, Layout, Table, decimal_mark, fold_name};

/// In order of preference.
const SEPARATORS: [u8; 4] = *b"\t;,|";
/// How many lines that are not blank may come before the header, unless `header-row` says where it is.
const MAX_TITLE_LINES: usize = 100;
/// How many rows are looked at for decimal marks.
const SAMPLED_ROWS: usize = 200;

pub(super) struct Header {
    pub found: Found,
    /// How many of the wanted names it has.
    pub matched: usize,
    /// How many lines that are not blank come before it.
    pub titles: usize,
}

/// One line, split by one separator.
struct Candidate {
    separator: u8,
    names: Vec<String>,
    matched: usize,
    line: usize,
    /// The bytes of the row, with its line break.
    range: Range<usize>,
    flaw: Option<Flaw>,
}

impl Candidate {
    fn is_title(&self) -> bool {
        self.flaw.is_some() || self.names[0].starts_with('#') || self.names[1..].iter().all(String::is_empty)
    }
}

/// Finds the header, unless the sample is too short to tell.
pub(super) fn find(sample: &Sample<'_>, rules: &Rules) -> Result<Option<Header>, String> {
    let (text, dialect) = (sample.whole_lines(), &rules.step.dialect);
    let hinted = lines(text).next().and_then(|first| hint(&text[first]));
    let stated = dialect.separator.or(hinted);
    let separators = stated.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
    let first_line = dialect.header_row.map_or(usize::from(hinted.is_some()), |row| (row as usize).saturating_sub(1));
    let mut candidates = (lines(text).zip(1..).skip(first_line))
        .filter(|(range, _)| !is_blank(&text[range.clone()]))
        .filter_map(|(range, line)| best_split(text, range.start, line, separators, rules))
        .filter(|candidate| candidate.flaw.is_some() || candidate.names.iter().any(|name| !name.is_empty()));
    let Some(first) = candidates.next() else {
        return match dialect.header_row {
            Some(row) if sample.more == More::Never && !is_blank(text) => {
                Err(format!("`header-row` is {row}, but the input ends before it has a header"))
            }
            _ => Ok(None),
        };
    };
    if let Some(columns) = &rules.step.columns {
        let is_header = dialect.header_row.is_some()
            || first.names.iter().map(|name| fold_name(name)).eq(columns.iter().map(|name| fold_name(name)));
        let skip = if is_header { first.range.end } else { first.range.start };
        let found = table(text, skip, first.separator, columns.clone(), rules);
        return Ok(Some(Header { found, matched: rules.wanted.len(), titles: 0 }));
    }
    // A listener that has sent its header once does not send it again to the next connection.
    if let Some(Layout::Csv(previous)) = sample.previous
        && first.matched == 0
        && first.names != previous.columns
    {
        return Ok(Some(Header {
            found: Layout::Csv(previous.clone()).into(),
            matched: rules.wanted.len(),
            titles: 0,
        }));
    }
    let (mut best, mut titles, mut seen) = (first, 0, 1);
    while dialect.header_row.is_none()
        && seen <= MAX_TITLE_LINES
        && (best.matched < rules.wanted.len() || best.matched == 0 && best.is_title())
        && let Some(next) = candidates.next()
    {
        if next.matched > best.matched || best.matched == 0 && best.is_title() && !next.is_title() {
            (best, titles) = (next, seen);
        }
        seen += 1;
    }
    let may_be_title = best.matched == 0 && best.is_title() && seen == 1 && dialect.header_row.is_none();
    match best.flaw {
        Some(Flaw::TooWide) => {
            return Err(format!("line {} has more columns than the limit of {MAX_COLUMNS}", best.line));
        }
        Some(Flaw::OpenQuote) if sample.more != More::Never => return Ok(None),
        Some(_) => return Err(format!("line {}: a quote in the header is not closed where its cell ends", best.line)),
        None if may_be_title && sample.more != More::Never => return Ok(None),
        None => {}
    }
    let mut found = table(text, best.range.end, best.separator, best.names, rules);
    if titles > 0 {
        let line = best.line;
        found.notices.push(format!("the header is taken to be line {line}; set `header-row` if it is another"));
    }
    Ok(Some(Header { found, matched: best.matched, titles }))
}

/// The separator that a first line such as `sep=;` tells Excel of.
fn hint(line: &[u8]) -> Option<u8> {
    match line.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(line).split_at_checked(4)? {
        (name, &[separator]) if name.eq_ignore_ascii_case(b"sep=") => Some(separator).filter(u8::is_ascii),
        _ => None,
    }
}

fn best_split(text: &[u8], start: usize, line: usize, separators: &[u8], rules: &Rules) -> Option<Candidate> {
    let mut cells = Vec::new();
    let split = |&separator: &u8| {
        let row = split_row(text, start, separator, &mut cells);
        let names: Vec<String> = cells.iter().map(|cell| name(cell, text, rules)).collect();
        let folded: Vec<String> = names.iter().map(|name| fold_name(name)).collect();
        let matched = rules.wanted.iter().filter(|wanted| folded.contains(wanted)).count();
        let (range, flaw) =
            (start..text.len().min(row.end + 1), row.flaw.or(names.is_empty().then_some(Flaw::OpenQuote)));
        Candidate { separator, names, matched, line, range, flaw }
    };
    let width = rules.step.columns.as_ref().map(Vec::len);
    let rank = |candidate: &Candidate| {
        let count = candidate.names.len();
        // A table of one column has no separator to find, so it gets the usual one.
        let is_usual = count == 1 && candidate.separator == b',';
        (candidate.flaw.is_none(), Some(count) == width, candidate.matched, count, is_usual)
    };
    separators.iter().rev().map(split).max_by_key(rank)
}

fn name(cell: &Cell, text: &[u8], rules: &Rules) -> String {
    let bytes = &text[cell.range.clone()];
    let encoding = rules.encoding.filter(|encoding| encoding.is_single_byte());
    let encoding = encoding.unwrap_or(if std::str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 });
    let name = encoding.decode_without_bom_handling(bytes).0;
    if cell.escaped { name.trim().replace("\"\"", "\"") } else { name.trim().to_owned() }
}

fn table(text: &[u8], skip: usize, separator: u8, columns: Vec<String>, rules: &Rules) -> Found {
    let (decimal, example) = match rules.step.dialect.decimal {
        Some(_) => (Decimal::by_separator(separator), None),
        None => sample_numbers(text, skip, separator),
    };
    let notice = |number: &String| {
        format!("numbers such as {} are read with a decimal comma; set `decimal` to be sure", printable(number, 30))
    };
    let layout = Layout::Csv(Table { separator, columns, decimal });
    Found { layout, skip, is_array: false, notices: example.iter().map(notice).collect() }
}

/// What the first rows show. If that is a decimal comma, also a number that has one.
fn sample_numbers(text: &[u8], mut at: usize, separator: u8) -> (Decimal, Option<String>) {
    let (mut cells, mut example, mut has_point, mut has_comma) = (Vec::new(), None, false, false);
    for _ in 0..SAMPLED_ROWS {
        if at >= text.len() {
            break;
        }
        at = split_row(text, at, separator, &mut cells).end + 1;
        for cell in cells.iter().map(|cell| cell.lossy(text)) {
            let mark = decimal_mark(&cell);
            has_point |= mark == Some('.');
            has_comma |= mark == Some(',');
            // Points between thousands only raise doubt, since an IP address looks the same.
            if mark == Some(',') && cell.contains(',') && example.is_none() {
                example = Some(cell.into_owned());
            }
        }
    }
    match (separator, has_point, has_comma) {
        (b',', true, _) | (b',', _, false) | (_, true, false) => (Decimal::Point, None),
        (_, false, true) if separator != b',' && example.is_some() => (Decimal::Comma, example),
        _ => (Decimal::Doubtful, None),
    }
}

/// Whether the last row of `text` starts as a spreadsheet's row of totals does. It may as well be a record.
pub(super) fn ends_in_totals(layout: &Layout, text: &[u8]) -> bool {
    let Layout::Csv(table) = layout else { return false };
    let mut rows = text.rsplit(|&byte| byte == b'\n');
    let last = rows.find(|row| row.iter().any(u8::is_ascii_alphanumeric)).unwrap_or_default();
    let first = last.split(|&byte| byte == table.separator).next().unwrap_or_default();
    matches!(fold_name(&String::from_utf8_lossy(first)).as_str(), "total" | "totals" | "grandtotal" | "sum")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_last_row_is_taken_for_totals() {
        let layout = Layout::Csv(Table { separator: b';', columns: Vec::new(), decimal: Decimal::Point });
        let cases =
            [("a;1\n\"Grand Total\";1\r\n;\n", true), ("Total;1\na;1\n", false), ("totally;1", false), ("", false)];
        for (text, expected) in cases {
            assert_eq!(ends_in_totals(&layout, text.as_bytes()), expected, "{text}");
        }
    }
}
