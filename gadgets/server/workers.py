"""Worker processes, started ahead of the scans that need them and used again afterwards."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from recon.cores import SLEEPING_THREADS

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # A worker that meets one exits with it.
_MAX_IDLE = 4
# Fresh pages are slow, above all in a virtual machine, so glibc is told to keep some freed ones.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}


class Worker:
    """A fresh interpreter, never a fork: ZeroMQ, HDF5 and BLAS threads do not survive one."""

    def __init__(self, arguments: Sequence[str]) -> None:
        search_path = os.pathsep.join(filter(None, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "gadgets.server.worker", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env={**_KEEP_MEMORY, **SLEEPING_THREADS, **os.environ, "PYTHONPATH": search_path},
            start_new_session=True,  # Ctrl-C is the server's to handle.
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def wait_until_warm(self) -> None:
        assert self._process.stdout
        with suppress(ValueError):  # It has been killed meanwhile.
            self._process.stdout.read()

    def assign(self, folder: Path | None) -> None:
        """Give it a scan's folder, or None to have it warm up."""
        assert self._process.stdin
        with suppress(BrokenPipeError):  # Its death is noticed in the usual way.
            self._process.stdin.write(json.dumps(folder and str(folder)).encode() + b"\n")

    def cause_of_death(self) -> str:
        code = self._process.wait()
        if code in DISK_FULL:
            return "the spool's disk is full"
        if code < 0:
            return f"signal {-code}, {signal.strsignal(-code)}"
        return f"exit status {code}"

    def kill(self) -> None:
        """End the process, and any that its gadgets started."""
        if sys.platform != "win32" and self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        with self._process:  # Closes the pipes and reaps it.
            pass


class Workers:
    """Always has a worker waiting, so that a scan does not pay for Python's start."""

    def __init__(
        self, chains: Sequence[Path], plans: Path | None = None, cluster: str | None = None
    ) -> None:
        self._arguments = [str(plans or ""), cluster or "", *map(str, chains)]
        self._lock = threading.Lock()
        self._idle = [Worker(self._arguments)]  # The warmest last.

    def wait_until_warm(self) -> None:
        """Warm up the next worker. Later ones find its compiled kernels on disk."""
        with self._lock:
            worker = self._idle[-1]
            worker.assign(None)
        worker.wait_until_warm()

    def take(self) -> Worker:
        with self._lock:
            for dead in [worker for worker in self._idle if not worker.is_alive]:
                self._idle.remove(dead)
                dead.kill()
            while len(self._idle) < 2:
                self._idle.insert(0, Worker(self._arguments))
            return self._idle.pop()

    def give_back(self, worker: Worker) -> None:
        with self._lock:
            self._idle.append(worker)
            if len(self._idle) > _MAX_IDLE:
                self._idle.pop(0).kill()

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().kill()
