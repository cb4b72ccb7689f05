//! A guest's standard output and error, as lines in the job's log.
//!
//! A line is cut at [`MAX_LINE_BYTES`], and lines past the rate limit are counted and dropped. The log belongs to
//! the subtask, so a new instance gets no new allowance.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamError, StreamResult};
use weir_schema::printable;

const MAX_LINE_BYTES: usize = 4096;
/// How much of standard error is kept to explain a trap.
const TAIL_BYTES: usize = 2048;
/// The most that one write may hold.
const MAX_WRITE_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct Log(Arc<Mutex<Lines>>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Stdout,
    Stderr,
}

struct Lines {
    step: String,
    subtask: u32,
    per_second: u64,
    second: Instant,
    written: u64,
    dropped: u64,
    /// The unfinished line of each stream.
    open: [Vec<u8>; 2],
    tail: Vec<u8>,
}

impl Log {
    pub fn new(step: &str, subtask: u32, per_second: u64) -> Self {
        Self(Arc::new(Mutex::new(Lines {
            step: step.to_owned(),
            subtask,
            per_second,
            second: Instant::now(),
            written: 0,
            dropped: 0,
            open: Default::default(),
            tail: Vec::new(),
        })))
    }

    /// A log that only keeps the end of standard error.
    pub fn silent() -> Self {
        Self::new("", 0, 0)
    }

    pub fn writer(&self, stream: Stream) -> Writer {
        Writer { log: self.clone(), stream }
    }

    /// Ends a call: logs unfinished lines, and returns the end of what the call wrote to standard error.
    pub fn end_call(&self) -> String {
        let mut lines = self.0.lock();
        lines.end_line(Stream::Stdout);
        lines.end_line(Stream::Stderr);
        String::from_utf8_lossy(&std::mem::take(&mut lines.tail)).into_owned()
    }
}

impl Lines {
    fn write(&mut self, stream: Stream, bytes: &[u8]) {
        if stream == Stream::Stderr {
            self.tail.extend_from_slice(bytes);
            self.tail.drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        }
        for (index, piece) in bytes.split(|&byte| byte == b'\n').enumerate() {
            if index > 0 {
                self.end_line(stream);
            }
            // One byte more than is shown, so that a line that was cut can be told from one that just fits.
            let line = &mut self.open[stream as usize];
            line.extend_from_slice(&piece[..piece.len().min(MAX_LINE_BYTES + 1 - line.len())]);
        }
    }

    fn end_line(&mut self, stream: Stream) {
        if self.open[stream as usize].is_empty() {
            return;
        }
        if self.second.elapsed() >= Duration::from_secs(1) {
            self.report_dropped();
            (self.second, self.written) = (Instant::now(), 0);
        }
        let line = &mut self.open[stream as usize];
        if self.written < self.per_second {
            self.written += 1;
            let text = String::from_utf8_lossy(line);
            let fitting = text.char_indices().take_while(|(at, char)| at + char.len_utf8() <= MAX_LINE_BYTES).count();
            let text = printable(text.trim_end_matches('\r'), fitting);
            tracing::info!(target: "guest", step = %self.step, subtask = self.subtask, "{text}");
        } else {
            self.dropped += 1;
        }
        line.clear();
    }

    fn report_dropped(&mut self) {
        let dropped = std::mem::take(&mut self.dropped);
        if dropped > 0 && self.per_second > 0 {
            tracing::warn!(
                target: "guest", step = %self.step, subtask = self.subtask,
                "{dropped} printed lines were dropped, as `log-lines` under [limits] allows {} a second",
                self.per_second
            );
        }
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.report_dropped();
    }
}

/// One stream of a [`Log`], as WASI takes it. It is always ready.
#[derive(Clone)]
pub(crate) struct Writer {
    log: Log,
    stream: Stream,
}

impl IsTerminal for Writer {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Writer {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Writer {
    async fn ready(&mut self) {}
}

impl OutputStream for Writer {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > MAX_WRITE_BYTES {
            return Err(StreamError::trap(&format!(
                "it wrote {} bytes at once to standard output or error; the most is {MAX_WRITE_BYTES}",
                bytes.len()
            )));
        }
        self.log.0.lock().write(self.stream, &bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_WRITE_BYTES)
    }
}

impl AsyncWrite for Writer {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let bytes = &bytes[..bytes.len().min(MAX_WRITE_BYTES)];
        self.log.0.lock().write(self.stream, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_rate_are_counted_until_the_next_second() {
        let log = Log::new("main", 0, 1000);
        let mut lines = log.0.lock();
        // A second that is still to come lasts however slow the machine is.
        lines.second = Instant::now() + Duration::from_secs(3600);
        lines.write(Stream::Stdout, &b"x\n".repeat(1000));
        assert_eq!((lines.written, lines.dropped), (1000, 0));
        lines.write(Stream::Stderr, b"x\n");
        assert_eq!((lines.written, lines.dropped), (1000, 1));

        lines.second = Instant::now() - Duration::from_secs(1);
        lines.write(Stream::Stdout, b"x\n");
        assert_eq!((lines.written, lines.dropped), (1, 0));
    }
}
