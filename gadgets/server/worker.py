"""A worker process: follows a scan's spool through its chain, into the scan's output spool.

Its arguments are the folder of plans and the cluster's address, each "" if there is none, and then
folders of chain files. Each line on its standard input names a scan's folder, in JSON, or is null
to ask for a warm-up, after which the worker closes its standard output. It exits when its input
ends, so it cannot outlive even a killed server.
"""

import gc
import itertools
import json
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import cast

from gadgets.builtin.dictionary import Dictionary
from gadgets.chain import chain_files, load_chain
from gadgets.cluster import Cluster, load_dask
from gadgets.feedback import Feedback
from gadgets.images import is_preview
from gadgets.inspection import Inspection
from gadgets.plan import apply_plan
from gadgets.plan.folder import named_plan
from gadgets.runner import USER_ERRORS, Report, Stopwatch, run_chain
from gadgets.server.events import Failure, Start, farewell, to_text
from gadgets.server.folder import INPUT, OUTPUT, outputs
from gadgets.server.pixels import stored_bits
from gadgets.server.request import Request, holds_parameters
from gadgets.server.traces import noting_turns, publishing_timings, store_inspection
from gadgets.server.workers import DISK_FULL
from gadgets.stream import NO_HEADER, Message, Notice, Progress
from mrdio.codec import decode_run, encode
from mrdio.errors import InputError
from mrdio.framing import Id, split
from mrdio.header import Header
from mrdio.messages import Config, ConfigText, Image, MrdMessage, Text
from mrdio.spool import SpoolReader, SpoolWriter
from recon.executor import use_executor
from recon.warm_up import WARM_UPS

_POLL_SECONDS = 0.002
_PROGRESS_SECONDS = 0.1
_CACHING_SECONDS, _PARAMETERS_SECONDS = 0.1, 2.0  # Of silence after the header.
_JOINED_BYTES = 4 << 20
_LATE = "Parameters that came after the first data are ignored. Send them after the header."


def main() -> None:
    jobs: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    ready = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What gadgets print goes to the server's standard error.
    folders = [Path(argument) for argument in sys.argv[3:]]
    plans = Path(sys.argv[1]) if sys.argv[1] else None
    if cluster := sys.argv[2]:
        load_dask()
    chains = [partial(load_chain, name) for name in chain_files()]
    _prepare(chains, jobs)
    while True:
        if (job := json.loads(jobs.get())) is None:
            _prepare([*chains, *WARM_UPS], jobs)
            ready.close()
            continue
        try:
            with use_executor(Cluster(cluster)) if cluster else nullcontext():
                _reconstruct(Path(job), folders, plans)
        except OSError as error:
            os._exit(error.errno or 1)
        gc.collect()  # A failed chain leaves its arrays in cycles, which idling would keep.


def _prepare(steps: Sequence[Callable[[], object]], jobs: queue.SimpleQueue[str]) -> None:
    for step in steps:
        if not jobs.empty():  # A scan that waits, as after a restart, goes first.
            return
        with suppress(Exception):  # The scan that needs this step gets the error.
            step()


def _listen(jobs: queue.SimpleQueue[str]) -> None:
    # Not sys.stdin, whose lock would be held for ever and block the interpreter's exit.
    with os.fdopen(os.dup(0), "rb", buffering=0) as lines:
        for line in lines:
            jobs.put(line.decode())
    os._exit(0)


def _reconstruct(folder: Path, folders: Sequence[Path], plans: Path | None) -> None:
    with (
        closing(SpoolWriter(folder / OUTPUT, wait=True)) as writer,
        closing(SpoolReader(folder / INPUT)) as reader,
        publishing_timings(folder) as stopwatch,
        noting_turns(folder, stopwatch),
    ):
        if Id.CLOSE in dict(split(writer.last)):  # A killed server's worker got there after all.
            return
        output = _Output(writer, folder / OUTPUT)
        try:
            for message in _run(reader, folders, plans, stopwatch):
                if isinstance(message, Inspection):
                    store_inspection(folder, message)
                else:
                    output.write(message)
        except USER_ERRORS as error:
            output.write(Failure(str(error)))
        except Exception as error:
            if isinstance(error, OSError) and error.errno in DISK_FULL:
                raise
            cause = f"{type(error).__name__}: {error}"
            output.write(Failure(f"The reconstruction failed: {cause}. Replay the scan's spool."))


def _run(
    reader: SpoolReader, folders: Sequence[Path], plans: Path | None, stopwatch: Stopwatch
) -> Iterator[Message]:
    request, header = Request(), None
    first: list[Message] = []
    has_cached = False

    def before_data(waited: float) -> None:
        """Parameters may yet name another chain, so this one cannot begin."""
        nonlocal has_cached
        if not header or first:
            return
        name = request.chain(header)
        if waited > _CACHING_SECONDS and not (has_cached or request.plan):
            has_cached = True
            _cache_dictionary(name, request.settings, header, folders)
        # A client that waits deserves its error.
        if waited > _PARAMETERS_SECONDS and name.lower() not in chain_files(folders):
            load_chain(name, folders=folders)

    messages = _follow(reader, before_data)
    for message in messages:
        if isinstance(message, Config | ConfigText | Text):
            request.take(message)
            if header and isinstance(message, Text) and holds_parameters(message):
                has_cached = True  # The chain begins now, and builds its own.
                break
        elif isinstance(message, Header) and not header:
            header = message
        else:
            first.append(message)
            break
    if header is None:
        raise InputError(NO_HEADER)
    data: Iterator[Message] = itertools.chain([header], first, _data(messages))
    data = apply_plan(named_plan(request.plan, plans), data) if request.plan else data
    known = cast(Header, next(data))
    name = request.chain(known)
    chain = load_chain(name, request.settings, header=known, folders=folders, remote=True)
    yield Start(chain.name, request.settings, vars(request.wishes), stored_bits(header))
    first = [known, *map(Notice, request.warnings)]
    yield from run_chain(chain, itertools.chain(first, data), stopwatch=stopwatch)


def _cache_dictionary(
    name: str, settings: Mapping[str, object], header: Header, folders: Sequence[Path]
) -> None:
    """Build the dictionary that the chain will want, if it has one, for it to find in the cache."""
    with suppress(*USER_ERRORS):  # The chain reports those itself.
        chain = load_chain(name, settings, header=header, folders=folders, remote=True)
        for stage in chain.stages:
            if isinstance(stage.gadget, Dictionary) and stage.gadget.cache:
                deque(stage.gadget(iter([header])), maxlen=0)


def _follow(reader: SpoolReader, on_idle: Callable[[float], None]) -> Iterator[MrdMessage]:
    """Yield the spool's messages up to its close. A chain that lags gets larger batches."""
    last = time.monotonic()
    while True:
        if block := reader.read_joined(_JOINED_BYTES):
            for kind, run in split(block):
                if kind is Id.CLOSE:
                    return
                if (message := decode_run(kind, run)) is not None:
                    yield message
            last = time.monotonic()
        else:
            on_idle(time.monotonic() - last)
            time.sleep(_POLL_SECONDS)


def _data(messages: Iterator[MrdMessage]) -> Iterator[Message]:
    for message in messages:
        if not isinstance(message, Config | ConfigText | Text):
            yield message
        elif not isinstance(message, Text) or holds_parameters(message):
            yield Notice(_LATE)


class _Output:
    """Writes what leaves a chain. After a restart it skips what the earlier run wrote."""

    def __init__(self, writer: SpoolWriter, path: Path) -> None:
        self._writer = writer
        self._shown: dict[str, float] = {}
        self._earlier = 0
        with closing(SpoolReader(path)) as reader:
            for record in reader:
                self._earlier += sum(map(_is_lasting, outputs(record)))

    def write(self, message: Message) -> None:
        if isinstance(message, Report | Failure):
            self._writer.append(farewell(message))
        elif self._earlier:
            self._earlier -= _is_lasting(message)
        elif isinstance(message, Header | Image):
            self._writer.append(encode(message))
        elif isinstance(message, Start | Notice | Feedback) or (
            isinstance(message, Progress) and self._is_news(message)
        ):
            self._writer.append(encode(to_text(message)))

    def _is_news(self, progress: Progress) -> bool:
        now = time.monotonic()
        if now < self._shown.get(progress.task, 0) and progress.done != progress.total:
            return False
        self._shown[progress.task] = now + _PROGRESS_SECONDS
        return True


def _is_lasting(message: Message) -> bool:
    """Whether every run of a scan yields it. Previews and progress depend on timing."""
    if isinstance(message, Image):
        return not is_preview(message)
    return isinstance(message, Start | Header | Notice)


if __name__ == "__main__":
    main()
