//! Sinks driven as the engine drives them, on real folders, sockets and an S3 server.

mod committed;
#[cfg(feature = "s3")]
#[path = "../../../checkpoint/tests/checkpoint/moto.rs"]
mod moto;
#[cfg(feature = "s3")]
mod s3;
mod streamed;

use std::path::Path;

use serde_json::json;
use weir_checkpoint::Storage;
use weir_job::{JobFile, Overrides, Uri};

use super::*;

/// A sink step that writes to `uri`, with a job file's defaults.
fn step(uri: Uri) -> SinkStep {
    let text = "name = 'test'\n[source.input]\nuri = '-'\nformat = 'json'\n[sink.output]\nfrom = 'input'\nuri = '-'\n";
    let file = JobFile::parse(text, "job.toml", Path::new("/"), &Overrides::default()).unwrap();
    SinkStep { uri, ..file.job.sinks[0].clone() }
}

/// The context of the run that claimed manifest `claim`. Its rows are `{n: i64}`.
fn context(claim: u64) -> SinkContext {
    SinkContext {
        job: "test".into(),
        run: format!("{claim:010}-0123456789abcdef"),
        inputs: vec!["{n: i64}".parse().unwrap()],
        overwrite: false,
        append: false,
        durable: false,
        confine: None,
        cancel: Arc::default(),
    }
}

fn rows(numbers: impl IntoIterator<Item = i64>) -> Packed {
    numbers.into_iter().map(i64::to_le_bytes).collect()
}

/// One row of type `string` or `json`.
fn text_row(text: &str) -> Packed {
    Packed::from_iter([[&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat()])
}

fn json_lines(numbers: impl IntoIterator<Item = i64>) -> String {
    numbers.into_iter().map(|n| format!("{}\n", json!({ "n": n }))).collect()
}

/// A checkpoint's files, which these sinks never touch.
fn files() -> Arc<dyn Files> {
    Storage::open(std::env::temp_dir().to_str().unwrap(), false).unwrap().files("unused")
}

/// One attempt of a job.
struct Run {
    sink: Arc<dyn Sink>,
    writers: Vec<Box<dyn SinkWriter>>,
}

impl Run {
    fn start(step: &SinkStep, context: SinkContext, restored: Option<&SavedSink>, parallelism: u32) -> Result<Self> {
        let (sink, files) = (open(step, context)?, files());
        sink.recover(restored.map(|saved| (saved, &*files)))?;
        let writers = (0..parallelism).map(|subtask| sink.writer(subtask)).collect::<Result<_>>()?;
        Ok(Self { sink, writers })
    }

    /// Deals `numbers` out in contiguous runs, so that subtask order is their order.
    fn write(&mut self, numbers: std::ops::Range<i64>) -> &mut Self {
        let numbers: Vec<_> = numbers.collect();
        let share = numbers.len().div_ceil(self.writers.len()).max(1);
        for (writer, share) in self.writers.iter_mut().zip(numbers.chunks(share)) {
            writer.write(0, &rows(share.iter().copied())).unwrap();
        }
        self
    }

    fn seal(&mut self, checkpoint: u64) -> Result<SavedSink> {
        let pending = self.writers.iter_mut().map(|writer| writer.prepare(checkpoint)?(&*files()));
        self.sink.seal(checkpoint, pending.collect::<Result<_>>()?)
    }

    fn checkpoint(&mut self, id: u64) -> SavedSink {
        let saved = self.seal(id).unwrap();
        self.sink.commit(&saved, &*files()).unwrap();
        saved
    }
}

#[track_caller]
fn assert_fails<T>(result: Result<T>, expected: &str) {
    let error = result.err().unwrap_or_else(|| panic!("no error, but expected `{expected}`")).to_string();
    assert!(error.contains(expected), "{error}");
}
