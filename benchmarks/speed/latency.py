"""From the last readout to the final map, through a warm server, for each built-in protocol.

Scans take up to hours, so they are not waited out. All but the last shot are sent at once and the
chain is left to go idle, as it would between shots. Then the last shot and the close are timed.
"""

import time
from collections import deque
from collections.abc import Iterator

from benchmarks.speed.measuring import Bench, Line, duration
from gadgets.chain import default_chain, load_chain
from gadgets.server import Server
from sequencer.loading import built_in_protocols, load_protocol
from sequencer.simulation.system import simulate
from spinline import reconstruct

MOST_SHARE = 0.02
MOST_CARTESIAN_SECONDS = 0.1
_GLANCE_SECONDS = 0.25


def latency(bench: Bench) -> Iterator[Line]:
    with Server(spool=bench.scratch) as server:
        server.wait_until_warm()
        for name in built_in_protocols():
            yield _latency(name, server.zmq_url)


def _latency(name: str, url: str) -> Line:
    protocol = load_protocol(name)
    shots = protocol.shots()
    *earlier, batch = simulate(protocol, shots)
    split = len(batch) - (shots.readouts - shots.first(len(shots) - 1).readouts)
    ahead = resumed = 0.0

    def scan() -> Iterator:
        nonlocal ahead, resumed
        started = time.perf_counter()
        yield from earlier
        if split:
            yield batch[:split]
        _wait_until_idle()
        resumed = time.perf_counter()
        ahead = resumed - started
        yield batch[split:]

    if protocol.kind == "mrf":  # A schedule's dictionary is built once, and then cached.
        header = earlier[0]
        stages = load_chain(default_chain(header), header=header).stages
        dictionary = next(stage.gadget for stage in stages if stage.name == "dictionary")
        deque(dictionary(iter([header])), maxlen=0)
    result = reconstruct(scan(), server=url)
    late, whole = time.perf_counter() - resumed, protocol.scan_time(shots)
    late += max(ahead - whole, 0)  # A chain that is slower than the scanner has a backlog.
    most, target = MOST_SHARE * whole, f"≤ {MOST_SHARE:.0%}"
    if name == "cartesian":
        most, target = MOST_CARTESIAN_SECONDS, f"≤ {duration(MOST_CARTESIAN_SECONDS)}"
    work, beside = f"Last readout to map, `{name}`", f"the scan: {whole:,.0f} s"
    accuracy = str(protocol.score(result.volume)[0])
    return Line(work, duration(late), beside, f"{late / whole:.2%}", target, accuracy, late <= most)


def _wait_until_idle() -> None:
    import psutil

    def spent() -> float:
        processes = [psutil.Process(), *psutil.Process().children()]
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    before = -1.0
    while (now := spent()) - before > 0.1 * _GLANCE_SECONDS:
        before = now
        time.sleep(_GLANCE_SECONDS)
