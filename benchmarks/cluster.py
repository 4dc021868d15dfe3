"""Bytes moved for each second of work, and from that what a Dask cluster of any size would give.

    python -m benchmarks.cluster ../shared/scans

Each job runs warm on one core, and its tasks are timed and weighed as they would travel. Empty
tasks on a real scheduler and two workers, on loopback, give what Dask adds. All times are CPU
times. The speed-ups are estimates from these, not measurements.
"""

import argparse
import math
import operator
import pickle
import tempfile
import time
from pathlib import Path

import psutil

from gadgets.cluster import Cluster
from mrdio.recording import read_recording
from recon.cores import keep_to_one_core
from recon.executor import Threads, current_executor, use_executor
from spinline import reconstruct
from spinline.design.planning import plan_study
from spinline.design.study import run_trial
from spinline.design.subjects import Choices, open_subject
from tests.dask_cluster import DaskCluster

WORKERS = (16, 100)
STUDY_TRIALS, MEASURED_TRIALS = 1000, 2


class Meter:
    """An executor that runs tasks here, and counts."""

    def __init__(self):
        self.rounds = []  # The tasks of each `map`; a round waits for the one before.
        self.seconds = self.weighing = 0.0
        self.bytes = self.shared_bytes = 0

    def map(self, function, shared, tasks):
        self.rounds.append(0)
        self.shared_bytes += self._size(shared)
        for task in tasks:
            self.bytes += self._size(task)
            start = time.process_time()
            with use_executor(Threads()):
                result = function(shared, task)
            self.seconds += time.process_time() - start
            self.bytes += self._size(result)
            self.rounds[-1] += 1
            yield result

    def _size(self, value):
        start = time.process_time()
        size = len(pickle.dumps(value, 4))
        self.weighing += time.process_time() - start
        return size

    def repeat(self, times):
        self.rounds = [times * count for count in self.rounds]
        self.seconds, self.bytes = times * self.seconds, times * self.bytes


def measured(job):
    """Return the meter of a warm run, and the seconds spent outside its tasks."""
    job()
    with use_executor(meter := Meter()):
        start = time.process_time()
        job()
    return meter, time.process_time() - start - meter.seconds - meter.weighing


def dask_costs():
    """Return the seconds for a `map`, a task and a byte: the caller's and scheduler's together."""
    with tempfile.TemporaryDirectory() as folder, DaskCluster(Path(folder)) as dask:
        dask.fill(2)
        scheduler = psutil.Process(dask.scheduler.pid)

        def cost(tasks, size):
            start = time.process_time() + sum(scheduler.cpu_times()[:2])
            for _ in Cluster(dask.address).map(operator.mul, b"x", [size] * tasks):
                pass
            return time.process_time() + sum(scheduler.cpu_times()[:2]) - start

        cost(2, 0)
        per_map = sum(cost(1, 0) for _ in range(5)) / 5
        per_task = (cost(300, 0) - per_map) / 300
        return per_map, per_task, (cost(50, 4_000_000) - per_map - 50 * per_task) / 2e8


def spread_seconds(meter, workers, costs, link):
    """The slowest of the workers, the link (bytes a second), and the caller with the scheduler."""
    (per_map, per_task, per_byte), tasks = costs, sum(meter.rounds)
    waves = sum(math.ceil(count / workers) for count in meter.rounds)
    moved = meter.bytes + meter.shared_bytes * min(workers, tasks)
    limits = meter.seconds * waves / tasks, moved / link, tasks * per_task + meter.bytes * per_byte
    return max(limits) + per_map * len(meter.rounds)


def row(name, meter, rest, costs, link):
    seconds = {n: spread_seconds(meter, n, costs, link) for n in range(1, 2001)}
    enough = next(n for n in seconds if seconds[n] <= 1.1 * min(seconds.values()))
    gains = [
        f"{meter.seconds / seconds[n]:.1f} ({(rest + meter.seconds) / (rest + seconds[n]):.1f})"
        for n in WORKERS
    ]
    facts = sum(meter.rounds), f"{meter.seconds:.2f}", f"{rest:.2f}"
    print(name, *facts, f"{meter.bytes / 1e6 / meter.seconds:.3g}", *gains, enough, sep=" | ")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", type=Path, help="A folder with msi, relaxometry and mrf.h5")
    scans = parser.parse_args().scans
    keep_to_one_core()
    costs = dask_costs()
    print(f"Dask: {costs[0] * 1e3:.0f} ms a map, {costs[1] * 1e3:.1f} ms a task, ", end="")
    print(f"{costs[2] * 1e9:.1f} ms a megabyte")

    def replay(name, settings=None):
        return measured(lambda: reconstruct(read_recording(scans / name), settings=settings))

    subject = open_subject("relaxometry", Choices(control=["none"]))
    study = plan_study(
        subject, accelerations=[5], snrs=[], schemes=(), trials=1, control_trials=None, seed=0
    )
    tasks = [next(study.tasks())] * MEASURED_TRIALS
    trials, _ = measured(lambda: list(current_executor(Threads(1)).map(run_trial, study, tasks)))
    trials.repeat(STUDY_TRIALS // MEASURED_TRIALS)
    jobs = {
        "Design trials": (trials, 0.0),
        "RPCA slabs": replay("msi.h5"),
        "Dictionary blocks": replay("mrf.h5", {"dictionary.cache": False}),
        "Voxel inversions": replay("relaxometry.h5"),
    }
    for gigabits in (10, 1):
        print(f"\n{gigabits} Gbit/s | Tasks | Their s | Other s | MB/s |", end=" ")
        print(*(f"{n} workers (whole job)" for n in WORKERS), "Stops paying at", sep=" | ")
        for name, (meter, rest) in jobs.items():
            row(name, meter, rest, costs, gigabits * 1.25e8)


if __name__ == "__main__":
    main()
