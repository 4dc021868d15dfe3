import itertools
import os
import signal
import subprocess
import sys
import time

import pytest
from threadpoolctl import threadpool_info

from recon.cores import usable_cores
from recon.errors import ReconError
from recon.executor import Processes, Threads, current_executor, use_executor


def shifted(shift, task):
    time.sleep(0.02 * (task % 3 == 0))  # Later tasks then overtake earlier ones.
    if task == 40:
        raise ValueError("forty")
    return shift + task


def threads_in_use(_, __):
    import scipy.linalg  # noqa: F401 - Its BLAS is loaded only after the worker has started.

    return usable_cores(), {pool["num_threads"] for pool in threadpool_info()}


def die(_, __):
    os._exit(3)


@pytest.mark.parametrize("executor", [Threads(1), Threads(3), Processes(2)])
def test_results_keep_their_order_and_an_error_ends_endless_tasks(executor):
    results = executor.map(shifted, 100, itertools.count())

    assert list(itertools.islice(results, 40)) == list(range(100, 140))
    with pytest.raises(ValueError, match="forty"):
        next(results)


def test_a_worker_has_one_thread():
    assert list(Processes(1).map(threads_in_use, None, [0])) == [(1, {1})]


def test_a_dead_worker_is_an_error():
    with pytest.raises(ReconError, match="died"):
        list(Processes(1).map(die, None, [0]))


def test_the_current_executor_lasts_for_its_block():
    chosen, default = Threads(5), Processes(7)
    with use_executor(chosen):
        assert current_executor(default) is chosen
    assert current_executor(default) is default
    assert current_executor() == Threads(usable_cores())


def test_workers_end_with_a_killed_parent():
    program = (
        "import operator, time; from recon.executor import Processes\n"
        "for _ in Processes(1).map(operator.call, time.sleep, [0, 600]): print(flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"\n"
        parent.send_signal(signal.SIGKILL)
        # The worker holds the same pipe, which ends only when it does.
        assert parent.communicate(timeout=120)[0] == b""
