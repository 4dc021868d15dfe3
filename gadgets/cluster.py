"""The executor that spreads work over a Dask cluster. Dask is imported only for an address.

Work travels as pickles of our own, so that a worker compares versions before it opens one.
"""

import asyncio
import logging
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import chain, islice
from typing import Any

from mrdio.access import is_loopback, resolved
from mrdio.address import Address
from mrdio.errors import InputError
from recon.cores import keep_to_one_core
from recon.executor import Result, Shared, Task, Threads, in_order, use_executor

_ANSWER_SECONDS = 10.0  # For the scheduler.
_VACANT_SECONDS = 30.0  # For a first worker, or one to replace the last.
_POLL_SECONDS = 1.0
_DASK_PORT = 8786
_PROTOCOL = 4  # Its arrays come out aligned and writeable, as the compiled kernels expect.

_log = logging.getLogger(__name__)


class _Fault(Exception):
    """The cluster did not deliver. The text completes "The cluster at ADDRESS ..."."""


class Cluster:
    """Runs tasks on the workers of the scheduler at `address`, as `checked_address` returns it.

    Dask repeats the tasks of a worker that dies. Once the cluster as a whole fails, the remaining
    tasks and all later ones run in this process, one at a time, with a warning in the log.
    """

    def __init__(self, address: str) -> None:
        self.address = address
        self._has_failed = False

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
    ) -> Generator[Result, None, None]:
        later = iter(tasks)
        owed, warning = deque(islice(later, 1)), ""
        if owed and not self._has_failed:
            try:
                yield from self._spread(function, shared, owed, later)
            except _Fault as fault:
                warning = f"The cluster at {self.address} {fault}. The work goes on here instead."
        for task in chain(owed, later):
            with use_executor(Threads()):
                result = function(shared, task)  # An error that is the task's own comes again.
            if warning:
                _log.warning(warning)
                warning, self._has_failed = "", True
            yield result

    def _spread(
        self, function: Callable, shared: object, owed: deque, later: Iterator
    ) -> Generator[Any, None, None]:
        """Yield the results in order. `owed` holds the tasks taken but not yet answered."""

        def taken() -> Iterator[object]:
            yield owed[0]
            for task in later:
                owed.append(task)
                yield task

        with closing(_Link(self.address)) as link:
            threads = link.wait_for_workers()
            link.share(function, shared)
            for result in in_order(link.submit, taken(), threads):
                owed.popleft()
                yield result


def checked_address(text: str, *, insecure: bool = False) -> str:
    """Return a scheduler's full address, once it has answered and its workers are fit."""
    address = _parse(text, insecure)
    try:
        with closing(_Link(address)) as link:
            link.check_versions()
    except _Fault as fault:
        raise InputError(
            f"The cluster at {address} {fault}. Start `dask scheduler` and `dask worker` where "
            f"spinline {_version()} is installed, or leave out --cluster to use this machine."
        ) from fault
    return address


def load_dask() -> Any:
    """Return the module `distributed`."""
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError(
            "--cluster needs Dask, which is not installed. Install spinline with its extra: "
            "pip install 'spinline[cluster]'."
        ) from error
    # Slabs are large on purpose: the scheduler keeps them for when a worker dies.
    dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
    for name in ("distributed", "distributed.client"):  # Faults are told in our own words.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return distributed


def _parse(text: str, insecure: bool) -> str:
    scheme, _, place = text.strip().rstrip("/").rpartition("://")
    scheme = scheme.lower() or "tcp"
    has_port = ":" in place.rpartition("]")[2]
    found = None
    with suppress(InputError):
        found = Address.parse(f"tcp://{place}" if has_port else f"tcp://{place}:{_DASK_PORT}")
    if not (found and found.port and scheme in ("tcp", "tls")):
        raise InputError(
            f"{text!r} is not a Dask scheduler's address. Write tcp://HOST:PORT or tls://HOST:PORT."
        )
    address = str(Address(scheme, found.host, found.port))
    if scheme == "tls" or insecure:
        return address
    if not is_loopback(found := resolved(found)):
        raise InputError(
            f"The cluster at {address} is beyond this machine, and would get patient data "
            "unencrypted. Use tls://HOST:PORT, or add --insecure if you trust the network."
        )
    return str(found)


@contextmanager
def _as_fault(what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise _Fault(f"{what} ({cause})") from error


class _Link:
    """A connection for one `map`. When it closes, the cluster forgets the work."""

    def __init__(self, address: str) -> None:
        dask = load_dask()
        with _as_fault("does not answer"):
            self._client = dask.Client(
                address, timeout=_ANSWER_SECONDS, set_as_default=False, direct_to_workers=False
            )

    def close(self) -> None:
        with suppress(Exception):
            self._client.close(timeout=_POLL_SECONDS)

    def check_versions(self) -> None:
        with _as_fault("does not answer"):
            found = self._client.run(version, "spinline", on_error="return")
        for worker, theirs in found.items():
            if isinstance(theirs, ImportError):
                raise _Fault(f"has a worker, {worker}, without spinline")
            if isinstance(theirs, str) and theirs != _version():
                raise _Fault(f"has a worker, {worker}, with spinline {theirs}")

    def wait_for_workers(self) -> int:
        """Return the number of their threads."""
        deadline = time.monotonic() + _VACANT_SECONDS
        while True:
            with _as_fault("does not answer"):
                ask = self._client.scheduler.ncores
                threads = self._client.sync(ask, callback_timeout=_ANSWER_SECONDS)
            if threads:
                return sum(threads.values())
            if time.monotonic() > deadline:
                raise _Fault(f"has had no worker for {_VACANT_SECONDS:g} s")
            time.sleep(_POLL_SECONDS / 10)

    def share(self, function: Callable, shared: object) -> None:
        self._name = function.__name__.strip("_")
        # A task, because scattered data would be lost with the worker that holds it.
        self._shared = self._send("shared", bytes, pickle.dumps((function, shared), _PROTOCOL))

    def submit(self, task: object) -> "_Pending":
        packed = pickle.dumps(task, _PROTOCOL)
        return _Pending(self, self._send(self._name, _run, _version(), self._shared, packed))

    def fetch(self, future: Any) -> Any:
        """Return a task's result. Dask alone would wait for ever on a cluster that is gone."""

        async def arrival() -> bytes:
            return await future

        with _as_fault("does not answer"):
            fetched = asyncio.run_coroutine_threadsafe(arrival(), self._client.loop.asyncio_loop)
        while not futures.wait([fetched], _POLL_SECONDS).done:
            self.wait_for_workers()
        with _as_fault("failed"):
            return pickle.loads(fetched.result())

    def _send(self, name: str, *call: object) -> Any:
        with _as_fault("does not answer"):
            return self._client.submit(*call, key=f"{name}-{uuid.uuid4().hex}")


@dataclass(frozen=True)
class _Pending:
    link: _Link
    future: Any

    def result(self) -> Any:
        return self.link.fetch(self.future)


@cache
def _version() -> str:
    return version("spinline")


def _run(expected: str, shared: bytes, task: bytes) -> bytes:
    """Runs on a worker, which may have joined since the versions were checked."""
    if expected != _version():
        raise InputError(f"a worker has spinline {_version()}, not {expected}")
    function, value = _opened(shared)
    return pickle.dumps(function(value, pickle.loads(task)), _PROTOCOL)


@lru_cache(maxsize=2)
def _opened(shared: bytes) -> tuple[Callable, object]:
    keep_to_one_core()
    return pickle.loads(shared)
