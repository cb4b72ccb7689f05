//! What the start of an input says of its format. These are pure functions of the settings, the name and the text.

use std::sync::Arc;
use std::time::Duration;

use encoding_rs::Encoding;
use weir_job::{Format, SourceStep};
use weir_schema::printable;

use super::header;
use crate::decode::syntax::{is_blank, lines, whole_lines};
use crate::decode::{Decimal, Layout, Table, fold_name};
use crate::{ConnectorError, Result};

/// The most that `max-record` can allow, so that a block's rows can be counted in 32 bits.
const MAX_RECORD_BYTES: u64 = 256 << 20;

/// A step's settings, checked.
pub(super) struct Rules {
    pub step: SourceStep,
    /// The folded names of the columns that the job reads.
    pub wanted: Vec<String>,
    pub encoding: Option<&'static Encoding>,
    pub max_record: usize,
}

impl Rules {
    pub(super) fn new(step: &SourceStep, fields: &[String]) -> Result<Self> {
        let encoding = step.dialect.encoding.as_deref().map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                ConnectorError::Job(format!(
                    "source `{}`: there is no `encoding` \"{}\"; write one like \"utf-16\", \"windows-1250\" or \
                     \"shift_jis\"",
                    step.name,
                    printable(label, 60)
                ))
            })
        });
        let mut wanted: Vec<String> =
            fields.iter().map(|name| fold_name(step.dialect.fields.get(name).unwrap_or(name))).collect();
        wanted.retain(|name| !name.is_empty());
        wanted.sort();
        wanted.dedup();
        let max_record = step.dialect.max_record.clamp(1, MAX_RECORD_BYTES) as usize;
        Ok(Self { step: step.clone(), wanted, encoding: encoding.transpose()?, max_record })
    }

    pub(super) fn idle_after(&self) -> Option<Duration> {
        self.step.event_time.as_ref()?.idle_after
    }

    /// A layout with the columns that the input will have, if the settings alone give them.
    pub(super) fn stated_layout(&self) -> Option<Arc<Layout>> {
        Some(Arc::new(match self.stated_format()? {
            Format::Csv => {
                Layout::Csv(Table { separator: b',', columns: self.step.columns.clone()?, decimal: Decimal::Point })
            }
            Format::Json => Layout::JsonLines,
            Format::Text => Layout::Text,
        }))
    }

    fn stated_format(&self) -> Option<Format> {
        let SourceStep { format, columns, dialect, .. } = &self.step;
        let is_table = columns.is_some() || dialect.separator.is_some() || dialect.header_row.is_some();
        dialect.dead_letters.then_some(Format::Json).or(*format).or(is_table.then_some(Format::Csv))
    }
}

/// Whether there is text after a sample.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum More {
    /// Yes, ready to be read.
    Now,
    /// None has arrived yet.
    Later,
    Never,
}

/// The start of an input.
pub(super) struct Sample<'a> {
    pub text: &'a [u8],
    pub more: More,
    /// The file's name; empty for a stream.
    pub name: &'a str,
    /// What the same stream had before it was connected again.
    pub previous: Option<&'a Layout>,
}

impl Sample<'_> {
    /// The text, without a last line that may still grow.
    pub(super) fn whole_lines(&self) -> &[u8] {
        if self.more == More::Never { self.text } else { &self.text[..whole_lines(self.text)] }
    }
}

/// How to read an input.
pub(super) struct Found {
    pub layout: Layout,
    /// How many bytes come before the records.
    pub skip: usize,
    /// The records are the items of a JSON array.
    pub is_array: bool,
    /// What was concluded that the user should know.
    pub notices: Vec<String>,
}

impl From<Layout> for Found {
    fn from(layout: Layout) -> Self {
        Self { layout, skip: 0, is_array: false, notices: Vec::new() }
    }
}

/// Finds the layout, unless the sample is too short to tell.
pub(super) fn sniff(sample: &Sample<'_>, rules: &Rules) -> std::result::Result<Option<Found>, String> {
    let extension = extension(sample.name);
    let by_name = match extension.as_str() {
        "csv" | "tsv" | "tab" | "psv" => Some(Format::Csv),
        "json" | "jsonl" | "ndjson" => Some(Format::Json),
        _ => None,
    };
    Ok(match rules.stated_format().or(by_name) {
        Some(Format::Csv) => header::find(sample, rules)?.map(|header| header.found),
        Some(Format::Json) => json(sample, rules, extension == "json"),
        Some(Format::Text) => Some(Layout::Text.into()),
        None => guess(sample, rules, matches!(extension.as_str(), "txt" | "text" | "log"))?,
    })
}

/// The extension in small letters, before any that compression or rotation added.
fn extension(name: &str) -> String {
    let name = name.rsplit('/').next().unwrap_or(name).to_ascii_lowercase();
    let is_added = |part: &str| matches!(part, "gz" | "gzip" | "zst" | "zstd") || part.parse::<u64>().is_ok();
    let extensions = name.split_once('.').map_or("", |(_, extensions)| extensions);
    extensions.rsplit('.').find(|part| !is_added(part)).unwrap_or_default().to_owned()
}

/// With no format and no telling name, the input is what can give the fields that the job reads.
fn guess(sample: &Sample<'_>, rules: &Rules, named_as_text: bool) -> std::result::Result<Option<Found>, String> {
    let text_would_do = rules.wanted.len() <= 1 || rules.wanted.iter().any(|name| name == "line");
    if rules.wanted.is_empty() {
        return Ok(Some(Layout::Text.into()));
    }
    let mut marks = sample.text.iter().filter(|byte| !byte.is_ascii_whitespace());
    let is_json =
        matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"') | None) | (Some(b'['), Some(b'{') | None));
    if is_json && !(text_would_do && (named_as_text || rules.wanted == ["line"])) {
        return Ok(json(sample, rules, false));
    }
    if !text_would_do {
        return Ok(header::find(sample, rules)?.map(|header| header.found));
    }
    let text = sample.whole_lines();
    if is_blank(text) {
        return Ok(None);
    }
    // Prose may hold a field's name on a line of its own, so only the first line can make it a table.
    let is_table = |header: &header::Header| {
        let is_wide = matches!(&header.found.layout, Layout::Csv(table) if table.columns.len() > 1);
        header.matched == rules.wanted.len() && header.titles == 0 && (is_wide || !named_as_text)
    };
    let header = header::find(sample, rules).ok().flatten().filter(is_table);
    Ok(Some(header.map_or(Layout::Text.into(), |header| header.found)))
}

fn json(sample: &Sample<'_>, rules: &Rules, named_json: bool) -> Option<Found> {
    let text = sample.text.trim_ascii_start();
    let first_line = text[lines(text).next()?].trim_ascii_end();
    let is_whole = text.contains(&b'\n') || sample.more != More::Later;
    if let Some(inside) = first_line.strip_prefix(b"[") {
        let next = inside.trim_ascii_start().first();
        if next.is_none() && !is_whole {
            return None;
        }
        // Otherwise each line is a record of a list or tuple type.
        let is_array = named_json || !rules.wanted.is_empty() || matches!(next, None | Some(b'{'));
        return Some(Found { is_array, ..if is_array { Layout::JsonValues } else { Layout::JsonLines }.into() });
    }
    // A broken first line of JSON lines must not swallow those after it.
    let is_pretty = first_line == b"{" || named_json && matches!(first_line, [b'{', .., b',' | b'[' | b'{']);
    is_whole.then(|| if is_pretty { Layout::JsonValues } else { Layout::JsonLines }.into())
}

/// Whether lines end in a lone `\r`, as old Macs wrote them.
pub(super) fn has_mac_line_ends(text: &[u8]) -> bool {
    let Some(first) = memchr::memchr2(b'\r', b'\n', text) else { return false };
    let count = |byte| memchr::memchr_iter(byte, text).count();
    text[first] == b'\r' && text.get(first + 1).is_some_and(|&next| next != b'\n') && count(b'\r') > 2 * count(b'\n')
}
