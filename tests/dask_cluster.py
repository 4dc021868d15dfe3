"""A real Dask scheduler and its workers, each a process that listens on loopback only."""

import itertools
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import Client, WorkerPlugin

from tests.gadgets.server.support import eventually

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


# Below the range that the system hands out, where another socket could take the port meanwhile.
_PORTS = itertools.count(20000 + os.getpid() % 100 * 100)


def free_port():
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", next(_PORTS))) as probe:
            return probe.getsockname()[1]


def listening_hosts(processes):
    """Return the addresses on which the living processes, and their children, take connections."""
    parents = [psutil.Process(process.pid) for process in processes if process.poll() is None]
    family = [one for parent in parents for one in (parent, *parent.children(recursive=True))]
    connections = [link for one in family for link in one.net_connections()]
    return {link.laddr.ip for link in connections if link.status == psutil.CONN_LISTEN}


class DaskCluster:
    def __init__(self, folder):
        self._folder, port = folder, free_port()
        self.address, self.processes = f"tcp://127.0.0.1:{port}", []
        self.scheduler = self._start("scheduler", "--port", str(port))

    def __enter__(self):
        try:
            self.client = Client(self.address, timeout=120, set_as_default=False)
        except BaseException:
            self.scheduler.kill()
            raise
        return self

    def __exit__(self, *error):
        with suppress(Exception):
            self.client.close(timeout=1)
        for process in reversed(self.processes):
            process.kill()
            process.wait()

    def fill(self, count, first_on_path=()):
        """Start workers until there are `count`."""
        alive = sum(process.poll() is None for process in self.processes[1:])
        for _ in range(count - alive):
            self._start("worker", self.address, "--nthreads", "1", "--no-nanny", path=first_on_path)
        eventually(lambda: len(self.client.nthreads()) == count, 120)

    def watch(self, name, fatal=False):
        """Return a function that counts the tasks `name` begun from now, by process id."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        self.client.register_plugin(_Witness(name, folder, fatal), name="witness")
        return lambda: Counter(int(file.read_text()) for file in folder.iterdir())

    def _start(self, *arguments, path=()):
        command = [sys.executable, "-m", "dask", *arguments, "--no-dashboard", *LOOPBACK]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, [*path, Path(__file__).parents[1]])),
            "DASK_TEMPORARY_DIRECTORY": str(self._folder),
            "DASK_LOGGING__DISTRIBUTED": "error",
        }
        self.processes.append(subprocess.Popen(command, cwd=self._folder, env=environment))
        return self.processes[-1]


class _Witness(WorkerPlugin):
    """Leaves a numbered file as each task begins. If `fatal`, the third kills its worker."""

    def __init__(self, task, folder, fatal):
        self._task, self._folder, self._fatal = task, folder, fatal

    def transition(self, key, start, finish, **details):
        if finish != "executing" or not key.startswith(self._task):
            return
        number = 1
        while not self._claim(number):
            number += 1
        if self._fatal and number == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    def _claim(self, number):
        with suppress(FileExistsError), (self._folder / str(number)).open("x") as file:
            return file.write(str(os.getpid()))
