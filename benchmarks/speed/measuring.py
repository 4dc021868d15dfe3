"""Clocks, and a line of the table."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

_SPINNING_SECONDS = 0.3  # BLAS threads spin after earlier work, which counts as CPU time.


@dataclass(frozen=True)
class Bench:
    shared: Path
    scratch: Path
    repeats: int  # Of a slow peer.


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    beside: str
    ratio: str
    target: str
    accuracy: str
    is_met: bool

    def __str__(self) -> str:
        target = self.target if self.is_met else f"{self.target}: **missed**"
        cells = self.work, self.ours, self.beside, self.ratio, target, self.accuracy
        return f"| {' | '.join(cells)} |"


@dataclass(frozen=True, order=True)
class Time:
    """Seconds. `wall` is None for work on one thread, which is judged by its CPU time."""

    wall: float | None
    cpu: float

    @property
    def seconds(self) -> float:
        return self.cpu if self.wall is None else self.wall

    def __str__(self) -> str:
        if self.wall is None:
            return f"{duration(self.cpu)} CPU"
        return f"{duration(self.wall)} ({duration(self.cpu)} CPU)"


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.{1 + (seconds < 10)}f} s"


def race(
    work: str, ours: Time, peer: str, theirs: Time, least: float, accuracy: str, is_accurate: bool
) -> Line:
    """Return the line for work that must be `least` times as fast as a peer, and as accurate."""
    ratio = theirs.seconds / ours.seconds
    shown = f"{ratio:.{0 if ratio >= 20 else 1 + (ratio < 2)}f}×"
    is_met = ratio >= least and is_accurate
    return Line(work, str(ours), f"{peer}: {theirs}", shown, f"≥ {least:g}×", accuracy, is_met)


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[Any, Time]:
    """Return the result and the wall and CPU time of the quickest run, with its child processes."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), _cpu()
        result = work()
        times.append(Time(time.perf_counter() - wall, _cpu() - cpu))
    return result, min(times)


def on_one_thread(work: Callable[[], Any], repeats: int = 3, scale: float = 1) -> tuple[Any, Time]:
    """Return the result and the least CPU time, multiplied by `scale`."""
    time.sleep(_SPINNING_SECONDS)
    with threadpool_limits(1):
        # Results that were kept would make every run pay for fresh pages of memory.
        earlier = [timed(work, 1)[1] for _ in range(repeats - 1)]
        result, spent = timed(work, 1)
    return result, Time(None, scale * min(each.cpu for each in [*earlier, spent]))


def process_time(command: Sequence[object], folder: Path, repeats: int = 3) -> Time:
    words = list(map(str, command))
    return timed(
        lambda: subprocess.run(words, cwd=folder, check=True, capture_output=True), repeats
    )[1]


def _cpu() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
