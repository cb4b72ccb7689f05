//! Compiles modules in a child process, since the compiler's time and memory can be bounded in no other way.
//!
//! The child is this binary. It gets WebAssembly on its standard input, runs none of it, and leaves machine code in
//! the cache. That is the only way in which machine code gets there.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use rustix::process::{Resource, Rlimit, setrlimit};
use weir_sandbox::{LoadError, Runtime};

use crate::config;
use crate::gate::Gate;
use crate::messages::ProblemKind::Invalid;
use crate::problem::Result;

/// The subcommand under which the binary must call [`compile_module`] with its three arguments.
pub const COMPILE_COMMAND: &str = "compile-module";
/// How many modules are compiled at once.
const MAX_COMPILERS: usize = 2;
const POLL: Duration = Duration::from_millis(5);
/// Running jobs come first.
const NICENESS: i32 = 5;

/// Compiles the module on standard input into `cache`, within `memory` bytes and about `seconds` on each core.
pub fn compile_module(cache: PathBuf, memory: u64, seconds: u64) -> Result<(), LoadError> {
    let failed = |error: io::Error| LoadError::Io { what: "cannot set up the compiler".into(), error };
    let (runtime, mut wasm) = (Runtime::new(Some(cache))?, Vec::new());
    io::stdin().read_to_end(&mut wasm).map_err(failed)?;
    // The server ends a compiler that is late. The limit on CPU time is for one whose server has died.
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    for (resource, most) in [(Resource::Data, memory), (Resource::Cpu, (seconds + 1) * cores), (Resource::Core, 0)] {
        let most = rustix::process::getrlimit(resource).maximum.map_or(most, |maximum| maximum.min(most));
        setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) })
            .map_err(|error| failed(error.into()))?;
    }
    rustix::process::nice(NICENESS).map_err(|error| failed(error.into()))?;
    runtime.precompile(&wasm)
}

pub(crate) struct Compiler {
    pub cache: PathBuf,
    limits: config::Modules,
    gate: Gate,
}

impl Compiler {
    pub fn new(cache: PathBuf, limits: config::Modules) -> Self {
        Self { cache, limits, gate: Gate::new("modules", MAX_COMPILERS) }
    }

    pub fn compile(&self, wasm: &[u8]) -> Result<()> {
        let _pass = self.gate.enter()?;
        let config::Modules { compile_time, compile_memory, .. } = self.limits;
        // The link still leads to the running binary when an upgrade has replaced its file.
        let own = Path::new("/proc/self/exe");
        let mut child = Command::new(if own.exists() { own.to_owned() } else { std::env::current_exe()? })
            .arg(COMPILE_COMMAND)
            .arg(&self.cache)
            .args([compile_memory.to_string(), compile_time.as_secs().to_string()])
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let (stdin, stderr) = (child.stdin.take(), child.stderr.take());
        let mut said = String::new();
        let status = std::thread::scope(|scope| {
            // If either fails the child has died, and its status says why.
            scope.spawn(|| {
                drop(stdin.map(|mut stdin| stdin.write_all(wasm)));
                drop(stderr.map(|mut stderr| stderr.read_to_string(&mut said)));
            });
            wait_until(&mut child, Instant::now() + compile_time)
        })?;
        let why = match status {
            Some(status) if status.success() => return Ok(()),
            Some(status) if status.code() == Some(1) => said.trim().trim_start_matches("error: ").to_owned(),
            Some(status) => format!(
                "the compiler died ({status}); the module probably needs more than {}, the server's `compile-memory`",
                ByteSize(compile_memory)
            ),
            None => format!("the module takes longer to compile than {compile_time:?}, the server's `compile-time`"),
        };
        Err(Invalid.because(why))
    }
}

/// Kills the child if it has not ended by then.
fn wait_until(child: &mut Child, deadline: Instant) -> io::Result<Option<ExitStatus>> {
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        std::thread::sleep(POLL);
    }
    child.kill()?;
    child.wait().map(|_| None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_modules_are_compiled_at_once_and_64_wait() {
        let compiler = Compiler::new(PathBuf::new(), config::Modules::default());
        compiler.gate.assert_bounds(2, "modules", || compiler.compile(b""));
    }
}
