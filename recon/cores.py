"""How many threads are worth starting, and small pieces of work spread over them."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, TypeVar

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

# The environment in which idle threads spin for 2^16 cycles, not 2^28.
SLEEPING_THREADS = {"OPENBLAS_THREAD_TIMEOUT": "16", "OMP_WAIT_POLICY": "passive"}

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_is_one_of_many = False


def usable_cores() -> int:
    """Return the number of processor cores that this process may run on."""
    if _is_one_of_many:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def even_parts(length: int, longest: int) -> list[slice]:
    """Return the fewest slices, of about one size and at most `longest`, that cover `length`."""
    count = -(-length // longest)
    return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]


def side_by_side(function: Callable[[_Part], _Result], parts: Iterable[_Part]) -> list[_Result]:
    """Return `function` of each part, from threads that stay: a millisecond's work repays it.

    `function` should release the interpreter's lock.
    """
    results: dict[int, _Result] = {}
    numbered = list(enumerate(parts))
    waiting = iter(numbered)

    def work() -> None:
        for index, part in waiting:
            results[index] = function(part)

    # The caller works too, so a thread that is slow to wake delays nothing.
    cores = usable_cores()
    others = range(min(cores, len(numbered)) - 1)
    futures = [_pool(cores - 1, os.getpid()).submit(work) for _ in others]
    try:
        work()
    finally:
        deque(waiting, maxlen=0)  # After an error, no further part begins.
        begun = [future for future in futures if not future.cancel()]
        wait(begun)
    for future in begun:
        future.result()
    return [results[index] for index, _ in numbered]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads do not outlive a fork, so each process has its own."""
    return ThreadPoolExecutor(threads, f"spinline-{process}")


def let_idle_threads_sleep() -> None:
    """Stop BLAS threads spinning between calls. It acts on libraries and processes yet to start.

    NumPy and SciPy each bring a pool, and a spinning one takes the cores from all other threads.
    """
    for name, value in SLEEPING_THREADS.items():
        os.environ.setdefault(name, value)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work on many small matrices, where threads spend more on waiting than they save."""
    with _libraries(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The search for thread pools takes milliseconds, and only an import brings a new one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def keep_to_one_core() -> None:
    """Make this process single-threaded for good, as a worker beside others should be."""
    from threadpoolctl import threadpool_limits

    global _is_one_of_many
    _is_one_of_many = True
    threadpool_limits(1)
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in _THREAD_VARIABLES})  # Not yet loaded.
