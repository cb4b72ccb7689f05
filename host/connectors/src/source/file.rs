//! One file of a catalog: how far it has been read, and opening it there.
//!
//! A file's header is read again each time that it is opened, so a position holds no layout, and a setting that the
//! user has mended since takes effect.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Listed};
use super::cutter::{Cursor, Cutter, read_error};
use super::sniff::Rules;
use super::unpack::{Reader, unpack};
use super::{Block, Split};
use crate::Result;
use crate::decode::Layout;
use crate::decode::syntax::{self, Next};

/// What a position holds of one file.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Progress {
    pub home: u32,
    pub identity: u64,
    pub cursor: Cursor,
    /// Its size and version when there was last nothing more to read.
    pub caught_up: Option<(u64, String)>,
    /// Its end was then taken as final, and not as the end so far.
    pub finished: bool,
    /// The name that it had before it was rotated.
    pub rotated_from: Option<String>,
    /// The URI was changed to one that does not name it. It goes on from here if a later one does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub left_out: bool,
}

impl Progress {
    /// Whether there may be more to read.
    pub(super) fn is_behind(&self, file: &Listed, may_grow: bool) -> bool {
        let is_same =
            self.caught_up.as_ref().is_some_and(|(size, version)| (size, version) == (&file.size, &file.version));
        !is_same || !may_grow && !self.finished
    }
}

/// What came of opening a file at its position.
pub(super) enum Opening {
    Open(Box<OpenFile>),
    /// It has too few bytes as yet to tell what it is.
    Empty,
    /// It was renamed or deleted after it was listed.
    Gone,
    /// It does not hold the text that was read before.
    Different,
}

pub(super) struct OpenFile {
    pub cutter: Cutter,
    offset: Arc<AtomicU64>,
}

/// Opens the files of one catalog.
#[derive(Clone, Copy)]
pub(super) struct Opener<'a> {
    pub catalog: &'a dyn Catalog,
    pub rules: &'a Arc<Rules>,
}

impl Opener<'_> {
    /// Whether the end of the file is only the end so far.
    pub(super) fn may_grow(&self, progress: &Progress) -> bool {
        self.rules.step.follow && self.catalog.files_grow() && progress.rotated_from.is_none()
    }

    pub(super) fn split(&self, name: &str, progress: &Progress) -> Arc<Split> {
        Arc::new(Split { name: self.catalog.describe(name), unit: "line".to_owned(), home: progress.home })
    }

    pub(super) fn open(&self, name: &str, file: &Listed, progress: &Progress) -> Result<Opening> {
        let (split, offset) = (self.split(name, progress), Arc::new(AtomicU64::new(0)));
        let seek = |to| -> io::Result<Reader> {
            offset.store(to, Ordering::Relaxed);
            let (bytes, may_grow) = (self.catalog.open(name, file, to)?, self.may_grow(progress));
            Ok(Box::new(Raw { bytes, offset: offset.clone(), may_grow }))
        };
        let text =
            match seek(0).and_then(|raw| unpack(raw, self.rules.encoding, &mut || Err(ErrorKind::WouldBlock.into()))) {
                Ok(text) => text,
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Opening::Gone),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(read_error(&split.name, error)),
                Err(_) if progress.cursor.offset > 0 => return Ok(Opening::Different),
                Err(_) => return Ok(Opening::Empty),
            };
        let mut cutter = Cutter::new(text, split, progress.rotated_from.as_deref().unwrap_or(name), self.rules.clone());
        let mut is_gone = false;
        let seek_again = |to| seek(to).inspect_err(|error| is_gone = error.kind() == ErrorKind::NotFound);
        Ok(match cutter.resume(&progress.cursor, seek_again) {
            Err(_) if is_gone => Opening::Gone,
            Err(error) => return Err(error),
            Ok(true) => Opening::Open(Box::new(OpenFile { cutter, offset })),
            Ok(false) => Opening::Different,
        })
    }
}

impl OpenFile {
    /// How many of the file's own bytes have been read.
    pub(super) fn bytes_read(&self) -> u64 {
        self.offset.load(Ordering::Relaxed)
    }

    /// A block of the next record alone, if there is one.
    pub(super) fn preview(mut self) -> Result<Option<Block>> {
        while let Ok(block) = self.cutter.next()? {
            if let Some(end) = first_record_end(&block.layout, &block.data) {
                return Ok(Some(Block { data: Bytes::copy_from_slice(&block.data[..end]), preview: true, ..block }));
            }
        }
        Ok(None)
    }
}

fn first_record_end(layout: &Layout, data: &[u8]) -> Option<usize> {
    match layout {
        Layout::JsonLines | Layout::Text | Layout::Messages => {
            syntax::lines(data).find(|line| !syntax::is_blank(&data[line.clone()])).map(|line| line.end)
        }
        Layout::JsonValues => match syntax::next_value(data, 0) {
            Next::Value(value) => Some(value.end),
            Next::Close(_) | Next::Unfinished(_) => None,
        },
        Layout::Csv(table) => {
            let (mut cells, mut at) = (Vec::new(), 0);
            while at < data.len() {
                let end = syntax::split_row(data, at, table.separator, &mut cells).end;
                if cells.iter().any(|cell| !cell.range.is_empty()) {
                    return Some(end);
                }
                at = end + 1;
            }
            None
        }
    }
}

/// A file's bytes, counted. If it may grow, its end is a pause.
struct Raw {
    bytes: Reader,
    offset: Arc<AtomicU64>,
    may_grow: bool,
}

impl Read for Raw {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(out)?;
        self.offset.fetch_add(count as u64, Ordering::Relaxed);
        if count == 0 && self.may_grow && !out.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) }
    }
}
