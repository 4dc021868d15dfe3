"""The console's processes: they yield the cores to scans, and end with whoever started them."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Child:
    """Runs a module of this package, which calls `take_orders`."""

    def __init__(self, module: str, orders: Mapping[str, object], *, niceness: int) -> None:
        path = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.{module}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | path,
            start_new_session=True,  # Ctrl-C is the server's to handle.
        )
        _give_way(self._process.pid, niceness)
        assert self._process.stdin
        assert self._process.stdout
        self._orders, self.output = self._process.stdin, self._process.stdout
        with suppress(BrokenPipeError):  # Its output then ends at once.
            self._orders.write(json.dumps(orders, default=str).encode() + b"\n")
            self._orders.flush()

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        """End it, and free its pipes. Nobody may still be reading `output`."""
        self.kill()
        with suppress(BrokenPipeError), self._process:
            pass


def take_orders() -> tuple[dict[str, Any], int]:
    """In a `Child`: return its orders, and the descriptor that its parent reads."""
    parent = os.fdopen(os.dup(0), "rb")
    orders = json.loads(parent.readline())

    def follow_parent() -> None:
        os.read(parent.fileno(), 1)
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    output = os.dup(1)
    os.dup2(2, 1)  # What gadgets print goes to the server's standard error.
    return orders, output


def _give_way(pid: int, niceness: int) -> None:
    if sys.platform == "win32":
        return
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, niceness)
    # Linux shares the cores among sessions first; short of memory, it should end this, not a scan.
    for name, value in (("autogroup", niceness), ("oom_score_adj", 50 * niceness)):
        with suppress(OSError):
            Path("/proc", str(pid), name).write_text(str(value))
