"""Follows the spools of the scans that a browser is looking at. Nothing is read unasked."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from gadgets.images import COUNTERS, is_preview
from gadgets.server.folder import INPUT, OUTPUT
from mrdio.codec import decode
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image, MrdMessage
from mrdio.readouts import Readouts
from mrdio.spool import SpoolReader
from spinline.console.choices import Choices
from spinline.console.coverage import Coverage
from spinline.console.library import Record
from spinline.console.previews import Previews
from spinline.console.series import Series, as_series, can_show

_MOST_WATCHED = 4
_READING_SECONDS = 0.15  # For each spool and request; the page asks again for the rest.
_PIECE_BYTES = 4 << 20


class Watch:
    """What has been read of one scan."""

    def __init__(self, record: Record, choices: Choices) -> None:
        self._record, self._lock = record, threading.Lock()
        self._input, self._output = _Tail(record.folder / INPUT), _Tail(record.folder / OUTPUT)
        self._coverage, self._previews = Coverage(), Previews(record, choices)
        self._finals: list[Image] = []
        self._sent_previews: dict[tuple, Image] = {}  # The chain's own, the latest of each.
        self._series: dict[str, Series] = {}
        self._revision, self._images_read = "", 0

    def look(self) -> dict[str, Any]:
        """Read on, and return the scan's state."""
        with self._lock:
            detail = self._record.detail()  # First: a scan that is done has all its images.
            if detail["chain"] or detail["state"] != "running":  # Its settings are known.
                self._read_input(detail["settings"] or {})
            self._read_output()
            if not self._sent_previews:
                self._previews.keep_going()
            is_behind = self._input.is_behind or self._output.is_behind
            shown = self._gather(is_done=detail["state"] == "done")
            return detail | {
                "behind": is_behind,
                "readouts": self._coverage.readouts,
                "coverage": self._coverage.panels(),
                "series": [series.description for series in shown.values()],
                "preview_readouts": None if self._sent_previews else self._previews.latest[0],
            }

    def series(self, name: str) -> Series:
        if name not in self._series:
            self.look()
        if (found := self._series.get(name)) is None:
            raise InputError(f"The scan has no image {name[:80]!r}. Choose one of those listed.")
        return found

    def _read_input(self, settings: dict[str, object]) -> None:
        for message in self._input.messages():
            if isinstance(message, Header):
                self._coverage.expect(message, settings)
            elif isinstance(message, Readouts):
                self._coverage.add(message)

    def _read_output(self) -> None:
        for image in self._output.messages():
            if not (isinstance(image, Image) and can_show(image)):
                continue
            self._images_read += 1
            if is_preview(image):
                place = [int(image.head[name]) for name in ("image_series_index", *COUNTERS)]
                self._sent_previews[tuple(place)] = image
            else:
                self._finals.append(image)

    def _gather(self, *, is_done: bool) -> dict[str, Series]:
        readouts, made = self._previews.latest
        revision = f"{self._images_read}.{readouts}.{is_done}"
        if revision != self._revision:
            previews = () if is_done else self._sent_previews.values() or made
            self._revision = revision
            self._series = as_series(previews, revision, preview=True)
            self._series |= as_series(self._finals, revision, preview=False)
        return self._series


class Watches:
    """The few scans that were last looked at."""

    def __init__(self, choices: Choices) -> None:
        self._choices, self._lock = choices, threading.Lock()
        self._watches: OrderedDict[str, Watch] = OrderedDict()

    def of(self, record: Record) -> Watch:
        with self._lock:
            watch = self._watches.pop(record.id, None) or Watch(record, self._choices)
            self._watches[record.id] = watch
            if len(self._watches) > _MOST_WATCHED:
                self._watches.popitem(last=False)
            return watch


class _Tail:
    """Reads a spool in instalments, and keeps no file open between them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._place: tuple[int, int] | None = None
        self.is_behind = False

    def messages(self) -> Iterator[MrdMessage]:
        deadline, self.is_behind = time.monotonic() + _READING_SECONDS, False
        # What cannot be read has failed the scan too, and its status says why.
        with suppress(OSError, InputError), closing(SpoolReader(self._path)) as reader:
            reader.count, reader.offset = self._place or (reader.count, reader.offset)
            while not self.is_behind and (block := reader.read_joined(_PIECE_BYTES)):
                self._place = reader.count, reader.offset
                yield from decode(block)
                self.is_behind = time.monotonic() > deadline
