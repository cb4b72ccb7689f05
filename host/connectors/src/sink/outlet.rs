//! The far ends of sinks that cannot take anything back.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::shelf::shown;
use crate::ConnectorError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a write to a full socket or pipe waits before it asks whether it is still wanted.
const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// The CSV header that standard output was last given. Its lock keeps the lines of several sinks apart.
static STANDARD_HEADER: Mutex<Vec<u8>> = Mutex::new(Vec::new());

static STANDARD_IS_LOGGED: AtomicBool = AtomicBool::new(false);

/// From now on, sinks to `-` in this process log each line under the target "output". A server's jobs have logs of
/// their own, but share one standard output.
pub fn log_standard_output() {
    STANDARD_IS_LOGGED.store(true, Ordering::Relaxed);
}

#[derive(Debug, Clone)]
pub(super) enum Outlet {
    Standard,
    Tcp {
        host: String,
        port: u16,
    },
    /// A named pipe, or a device such as `/dev/null`.
    Device(PathBuf),
}

impl Outlet {
    pub(super) fn connect(&self) -> io::Result<Connection> {
        let (out, header): (Box<dyn Descriptor>, _) = match self {
            Self::Standard if STANDARD_IS_LOGGED.load(Ordering::Relaxed) => {
                return Ok(Connection { out: None, header: Some(Vec::new()) });
            }
            // A descriptor of its own, so that a blocked sink does not hold the lock that `println!` needs.
            Self::Standard => (Box::new(File::from(io::stdout().as_fd().try_clone_to_owned()?)), None),
            Self::Tcp { host, port } => (Box::new(dial(host, *port)?), Some(Vec::new())),
            Self::Device(path) => (Box::new(File::options().append(true).open(path)?), Some(Vec::new())),
        };
        Ok(Connection { out: Some(out), header })
    }

    pub(super) fn error(&self, error: &io::Error) -> ConnectorError {
        match (self, error.kind()) {
            (Self::Standard, ErrorKind::BrokenPipe) => ConnectorError::Closed,
            (Self::Tcp { port, .. }, ErrorKind::ConnectionRefused) => ConnectorError::Unavailable(format!(
                "cannot write to {self}: nothing listens there; start a listener first, such as `nc -lk {port}`"
            )),
            _ => ConnectorError::Unavailable(format!("cannot write to {self}: {error}")),
        }
    }
}

impl fmt::Display for Outlet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard => f.write_str("standard output"),
            Self::Tcp { host, port } => write!(f, "tcp://{}:{port}", weir_schema::printable(host, 300)),
            Self::Device(path) => f.write_str(&shown(path)),
        }
    }
}

fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
    for address in (host.trim_matches(['[', ']']), port).to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    let socket = result.map_err(|error| match error.kind() {
        ErrorKind::TimedOut => io::Error::other(format!("it does not answer within {} s", CONNECT_TIMEOUT.as_secs())),
        _ => error,
    })?;
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

trait Descriptor: Write + AsFd {}

impl<T: Write + AsFd> Descriptor for T {}

pub(super) struct Connection {
    /// `None` for the log.
    out: Option<Box<dyn Descriptor>>,
    /// The header that was sent. `None` for standard output, which outlives a restart of the job.
    header: Option<Vec<u8>>,
}

impl Connection {
    /// Writes `header`, unless the reader has it, and `lines`. While the reader is slow, `is_wanted` can end the wait.
    pub(super) fn send(&mut self, header: &[u8], lines: &[u8], is_wanted: &dyn Fn() -> bool) -> io::Result<()> {
        let mut standard;
        let sent = match &mut self.header {
            Some(sent) => sent,
            None => {
                standard = STANDARD_HEADER.lock();
                &mut *standard
            }
        };
        if !header.is_empty() && sent != header {
            write_all(&mut self.out, header, is_wanted)?;
            *sent = header.to_vec();
        }
        write_all(&mut self.out, lines, is_wanted)
    }
}

fn write_all(out: &mut Option<Box<dyn Descriptor>>, mut bytes: &[u8], is_wanted: &dyn Fn() -> bool) -> io::Result<()> {
    let Some(out) = out else {
        String::from_utf8_lossy(bytes).lines().for_each(|line| tracing::info!(target: "output", "{line}"));
        return Ok(());
    };
    while !bytes.is_empty() {
        match out.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock && is_wanted() => {
                // Whatever made the wait fail, the next write reports it.
                let _ = poll(&mut [PollFd::new(&out.as_fd(), PollFlags::OUT)], Some(&PATIENCE));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
