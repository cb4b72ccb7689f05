#!/usr/bin/env python3
"""Runs a command under a cap on memory and time. `make test` runs every test program through it.

The cap on memory holds for the command and for each process under it. Resident memory is watched and not limited,
since the kernel's limits count address space, of which Wasmtime and the allocator reserve far more than they use.
"""

import argparse
import contextlib
import os
import resource
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

POLL_SECONDS = 0.2


def read(process: int | str, name: str) -> str:
    """One of the kernel's files about a process; empty if that has ended."""
    try:
        return Path(f"/proc/{process}/{name}").read_text(errors="replace")
    except OSError:
        return ""


def family(first: int) -> list[int]:
    """A process and all those under it, parents first."""
    children: defaultdict[int, list[int]] = defaultdict(list)
    for process in filter(str.isdigit, os.listdir("/proc")):
        if fields := read(process, "stat").rpartition(")")[2].split():
            children[int(fields[1])].append(int(process))
    members = [first]
    for member in members:
        members.extend(children.pop(member, []))
    return members


def peak_mib(process: int) -> int:
    """The most memory that a process has had resident."""
    fields = read(process, "status").partition("VmHWM:")[2].split()
    return int(fields[0]) // 1024 if fields else 0


def watch(child: subprocess.Popen[bytes], memory: int, seconds: int) -> str | None:
    """Waits until the child ends or passes a cap, and says which it passed."""
    deadline = time.monotonic() + seconds
    while child.poll() is None:
        for member in family(child.pid):
            if (peak := peak_mib(member)) > memory:
                return f"{read(member, 'comm').strip()} took {peak} MiB, past the cap of {memory} MiB"
        if time.monotonic() > deadline:
            return f"it ran past the cap of {seconds} s"
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(POLL_SECONDS)
    # This also knows of the processes that came and went between two looks.
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024
    return f"a process took {peak} MiB, past the cap of {memory} MiB" if peak > memory else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=int, default=4096, metavar="MIB", help="default: %(default)s")
    parser.add_argument("--seconds", type=int, default=1200, help="default: %(default)s")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    if not arguments.command:
        parser.error("a command is needed")

    child = subprocess.Popen(arguments.command)
    passed = watch(child, arguments.memory, arguments.seconds)
    if passed is None:
        return child.returncode if child.returncode >= 0 else 128 - child.returncode
    if child.poll() is None:
        for member in family(child.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(member, signal.SIGKILL)
        child.wait()
    print(f"{arguments.command[0]}: {passed}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
