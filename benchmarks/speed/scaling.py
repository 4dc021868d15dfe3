"""How the CPU time and the memory of a chain grow with ten times the readouts, or the voxels.

Memory is the peak of Python's and NumPy's allocations while the chain runs, which leaves out the
interpreter and libraries, and so does not flatter the ratio.
"""

import copy
import itertools
import math
import tracemalloc
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.speed.measuring import Bench, Line, Time, on_one_thread
from gadgets import load_chain, run_chain
from gadgets.chain import default_chain
from recon.executor import Threads, use_executor
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate

MATRICES = {  # Small, and with ten times the voxels.
    "cartesian": ((96, 96, 1), (288, 320, 1)),
    "relaxometry": ((32, 32, 1), (80, 128, 1)),
    "mrf": ((48, 48, 1), (144, 160, 1)),
    "t2map": ((32, 48, 1), (120, 128, 1)),
    "qsm": ((40, 32, 32), (80, 80, 64)),
    "msi": ((16, 32, 8), (40, 64, 16)),
    "joint": ((16, 24, 8), (40, 48, 16)),
}
FLAT = 1.1
_LEAST_BYTES = 20e6  # Of the shorter scan, so that it fills the buffers of fixed size.


@dataclass(frozen=True)
class Cost:
    time: Time
    megabytes: float

    def __str__(self) -> str:
        return f"{self.time}, {self.megabytes:.1f} MB"


def readouts(bench: Bench) -> Iterator[Line]:
    for name, (matrix, _) in MATRICES.items():
        header, noise, *data = _scan(name, matrix)
        data *= math.ceil(_LEAST_BYTES / sum(batch.data.nbytes for batch in data))
        small, large = (_cost([header, noise, *data * times]) for times in (1, 10))
        yield _line(f"Ten times the readouts, `{name}`", small, large, 10 * FLAT, FLAT)


def voxels(bench: Bench) -> Iterator[Line]:
    for name, matrices in MATRICES.items():
        few, many = map(math.prod, matrices)
        as_fft = many * math.log(many) / (few * math.log(few))
        small, large = (_cost(_scan(name, matrix)) for matrix in matrices)
        yield _line(f"Ten times the voxels, `{name}`", small, large, as_fft, as_fft)


def _scan(name: str, matrix: tuple[int, int, int]) -> list:
    geometry = vars(load_protocol(name).geometry) | {"matrix": matrix}
    return list(simulate(load_protocol(name, geometry=geometry)))


def _cost(scan: list) -> Cost:
    header, *batches = scan
    chain = load_chain(default_chain(header))

    def run() -> None:
        # Copies, so that a chain that keeps readouts is charged for them.
        copies = (copy.deepcopy(batch) for batch in batches)
        with use_executor(Threads(1)):
            deque(run_chain(chain, itertools.chain([header], copies)), maxlen=0)

    _, spent = on_one_thread(run, 2)  # The first may load code and build a dictionary.
    tracemalloc.start()
    on_one_thread(run, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Cost(spent, peak / 1e6)


def _line(work: str, small: Cost, large: Cost, most_time: float, most_memory: float) -> Line:
    time, memory = large.time.cpu / small.time.cpu, large.megabytes / small.megabytes
    ratio, target = f"{time:.1f}×, {memory:.2f}×", f"≤ {most_time:.1f}×, {most_memory:.1f}×"
    is_met = time <= most_time and memory <= most_memory
    return Line(work, str(large), f"a tenth: {small}", ratio, target, "", is_met)
