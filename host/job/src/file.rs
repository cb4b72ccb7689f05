//! A job file: its text, what the command line changed in it, and the job that results.
//!
//! Values are read from the text with the overrides applied, so [`JobFile::text`] alone gives the same job again.
//! Lines are counted in the text as it was written, so an error points at what its author sees.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};
use toml_edit::{Document, DocumentMut, Item};

use crate::section::{Result, Section, dotted};
use crate::text::{MAX_JOB_FILE_BYTES, check_size, decode, lookalike, normalise};
use crate::{Job, JobError, Limits, MAX_NAME_BYTES, Overrides};

/// A job, and the text that it came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobFile {
    /// The checked job.
    pub job: Job,
    text: String,
    origin: Origin,
}

/// Where each key was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    file_name: String,
    written: String,
    /// The keys that the command line set.
    overridden: Vec<Vec<String>>,
}

impl JobFile {
    /// Reads the job file at `path`. Paths in it are relative to its folder.
    pub fn read(path: impl AsRef<Path>, overrides: &Overrides) -> Result<Self> {
        let path = path.as_ref();
        let name = path.display().to_string();
        let unreadable = |error| JobError::new(&name, format!("cannot read the job file: {error}"));
        let path = std::path::absolute(overrides.working_dir.join(path)).map_err(unreadable)?;
        let mut bytes = Vec::new();
        let file = File::open(&path).map_err(unreadable)?;
        file.take(MAX_JOB_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        let text = check_size(bytes.len()).and_then(|()| decode(&bytes)).map_err(|why| JobError::new(&name, why))?;
        Self::parse(&text, &name, path.parent().unwrap_or(&path), overrides)
    }

    /// Reads a job from `text`. Errors call it `file_name`, and paths in it are relative to `base`.
    pub fn parse(text: &str, file_name: &str, base: &Path, overrides: &Overrides) -> Result<Self> {
        check_size(text.len()).map_err(|why| JobError::new(file_name, why))?;
        let mut origin = Origin { file_name: file_name.to_owned(), written: normalise(text), overridden: Vec::new() };
        let mut document = origin.document()?;
        if !document.contains_key("name") {
            document.insert("name", toml_edit::value(default_name(file_name, base)));
        }
        origin.overridden = overrides.apply(&mut document)?;
        let job = Job::read(&Section::root(&origin, base, document.as_table()))?;
        Ok(Self { job, text: document.to_string(), origin })
    }

    /// The file's text with the overrides applied.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether the file or the command line gives the key, such as `["limits", "memory"]`.
    pub fn is_set(&self, key_path: &[&str]) -> bool {
        Document::parse(self.text.as_str())
            .is_ok_and(|document| key_path.iter().try_fold(document.as_item(), |item, key| item.get(key)).is_some())
    }

    /// An error that points at a key, such as `["function", "main", "key-by"]`, or else at the nearest table
    /// around it that the file has.
    pub fn error_at(&self, key_path: &[&str], message: impl Into<String>) -> JobError {
        self.origin.error_at(key_path, message.into())
    }
}

impl Limits {
    /// Reads the `[limits]` table of any TOML text, such as a server's config file, and ignores the rest.
    pub fn parse(text: &str, file_name: &str) -> Result<Self> {
        let origin = Origin { file_name: file_name.to_owned(), written: normalise(text), overridden: Vec::new() };
        let document = origin.document()?;
        Self::read(&Section::root(&origin, Path::new(""), document.as_table()).section("limits")?)
    }
}

impl Origin {
    fn document(&self) -> Result<DocumentMut> {
        let syntax = |error: toml_edit::TomlError| {
            let hint = error.span().and_then(|span| lookalike(&self.written, span.start)).unwrap_or_default();
            JobError::new(&self.file_name, format!("this is not valid TOML: {}{hint}", error.message()))
                .at(&self.written, error.span())
        };
        Ok(Document::parse(self.written.clone()).map_err(syntax)?.into_mut())
    }

    pub fn error_at(&self, key_path: &[&str], message: String) -> JobError {
        let (span, depth) = self.find(key_path);
        // An override is at fault if it set the key, or made a table on the way to it that the file does not have.
        let is_cause = |set: &&Vec<String>| {
            let shared = set.iter().zip(key_path).take_while(|(a, b)| a == b).count();
            shared == set.len() || (shared == key_path.len() && depth < shared)
        };
        match self.overridden.iter().rfind(is_cause) {
            Some(set) => JobError::new(&format!("{} ({} on the command line)", self.file_name, dotted(set)), message),
            None => JobError::new(&self.file_name, message).at(&self.written, span),
        }
    }

    /// The place of the deepest key on `key_path` that the file has, and how deep that is.
    fn find(&self, key_path: &[&str]) -> (Option<Range<usize>>, usize) {
        let Ok(document) = Document::parse(self.written.as_str()) else { return (None, 0) };
        let (mut item, mut span) = (document.as_item(), None);
        for (depth, name) in key_path.iter().enumerate() {
            let Some((key, value)) = item.as_table_like().and_then(|table| table.get_key_value(name)) else {
                return (span, depth);
            };
            span = match (key.span(), value) {
                (Some(key), Item::Value(value)) => Some(key.start..value.span().map_or(key.end, |value| value.end)),
                (key, _) => key.or(span),
            };
            item = value;
        }
        (span, key_path.len())
    }
}

/// The name of a job that gives none: that of its file, or for `job.toml` that of its folder.
fn default_name(file_name: &str, base: &Path) -> String {
    let stem = Path::new(file_name).file_stem().filter(|stem| !stem.eq_ignore_ascii_case("job"));
    let name = stem.or(base.file_name()).unwrap_or_default().to_string_lossy();
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    match name.trim_matches(['-', '_']) {
        "" => "job".to_owned(),
        name => name[..name.len().min(MAX_NAME_BYTES)].to_owned(),
    }
}
