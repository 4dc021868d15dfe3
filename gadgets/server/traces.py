"""What a worker leaves in a scan's folder for the console. A full disk may skip any of it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from gadgets.inspection import Inspection
from gadgets.runner import Stopwatch
from gadgets.server.folder import write_status
from mrdio.spool import owner_only

TIMINGS = "timings.json"
INSPECTION = "inspection"
TRACE_VERSION = 1
_TIMINGS_SECONDS = 0.5


@contextmanager
def publishing_timings(folder: Path) -> Iterator[Stopwatch]:
    """Keep timings.json up to date with the stopwatch, even while a gadget is busy."""
    stopwatch, ended = Stopwatch(), threading.Event()

    def publish() -> None:
        while not ended.wait(_TIMINGS_SECONDS):
            record = {"format_version": TRACE_VERSION, "seconds": stopwatch.read()}
            write_status(folder, record | {"busy": stopwatch.busy()}, TIMINGS)

    threading.Thread(target=publish, name="spinline-timings", daemon=True).start()
    try:
        yield stopwatch
    finally:
        ended.set()


def store_inspection(folder: Path, inspection: Inspection) -> None:
    draft = folder / INSPECTION / ".partial"
    arrays = {"format_version": TRACE_VERSION, "mask": inspection.mask, **inspection.arrays}
    with suppress(OSError):
        draft.parent.mkdir(mode=0o700, exist_ok=True)
        try:
            with open(draft, "wb", opener=owner_only) as file:
                np.savez(file, allow_pickle=False, **arrays)
            draft.replace(draft.with_name(f"{inspection.stem}.npz"))
        finally:
            draft.unlink(missing_ok=True)
