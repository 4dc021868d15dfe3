"""Runs a stream through a chain: the same for a live scan, a replay and a design trial."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from importlib.metadata import version

from gadgets.chain import Chain, Stage
from gadgets.images import is_preview
from gadgets.stream import Message, Notice, Resolved, Stream
from mrdio.codec import WARNING
from mrdio.errors import InputError
from mrdio.messages import Image, Text, Waveform
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from recon.errors import ReconError


class GadgetError(RuntimeError):
    """A gadget failed for a reason that is no fault of the data. The message names the gadget."""


USER_ERRORS = (InputError, ReconError, GadgetError)


@dataclass
class Report:
    """What a run did, as run.json records it. It is the last message of a run that succeeds."""

    chain: str
    settings: dict[str, dict[str, object]]  # By gadget, with the values chosen from the data.
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)  # Seconds in each gadget.
    readouts: int = 0
    version: str = field(default_factory=lambda: version("spinline"))


class Stopwatch:
    """The time in each gadget of a run so far. Another thread may read it."""

    def __init__(self) -> None:
        self.on_turn: Callable[[str], None] = lambda name: None  # Told whose code runs from now.
        self.laps: list[tuple[str, _Clock, _Clock]] = []  # Each gadget, its input and its output.

    def read(self) -> dict[str, float]:
        now = time.perf_counter()
        return {
            name: round(max(after.read(now) - before.read(now), 0.0), 4)
            for name, before, after in self.laps
        }

    def busy(self) -> str | None:
        """Return the gadget at work, or None if the chain waits for data."""
        working = (name for name, before, after in self.laps if after.waits and not before.waits)
        return next(working, None)


def run_chain(
    chain: Chain, messages: Iterable[Message], *, stopwatch: Stopwatch | None = None
) -> Iterator[Message]:
    """Yield what leaves the chain (the header, images, notices, progress), then a `Report`.

    Images are numbered: one series for each quantity, and another for its previews.
    Raises one of `USER_ERRORS` if the run fails or makes no image.
    """
    report = Report(chain.name, {stage.name: stage.settings() for stage in chain.stages})
    source = _Source(messages, report)
    notices: dict[Notice, None] = {}  # Kept aside too, so that no gadget can swallow a warning.
    stopwatch = stopwatch or Stopwatch()
    turns = itertools.pairwise(["", *report.settings, ""])
    clocks = [_Clock(iter(source), notices, next(turns), stopwatch.on_turn)]
    for stage, names in zip(chain.stages, turns, strict=True):
        stream = _run_stage(stage, clocks[-1], report)
        clocks.append(_Clock(stream, notices, names, stopwatch.on_turn))
    stopwatch.laps = list(zip(report.settings, clocks, clocks[1:], strict=False))
    numbering = _Numbering()
    for message in itertools.chain(clocks[-1], notices):
        if isinstance(message, Notice):
            if message.text in report.warnings:
                continue
            report.warnings.append(message.text)
        if not isinstance(message, Readouts | Waveform):
            yield numbering.number(message) if isinstance(message, Image) else message
    if not numbering.has_final_image:
        raise source.why_no_image(chain.name)
    report.timings = stopwatch.read()
    yield report


def _run_stage(stage: Stage, upstream: "_Clock", report: Report) -> Stream:
    try:
        for message in stage.gadget(upstream):
            if isinstance(message, Resolved):
                report.settings[stage.name][message.name] = message.value
            else:
                yield message
    except USER_ERRORS:
        raise
    except Exception as error:
        if error is upstream.failure:
            raise
        raise GadgetError(
            f"The gadget '{stage.name}' failed: {type(error).__name__}: {error}. Check its "
            "settings; to see where it failed, replay the scan with SPINLINE_DEBUG=1 set."
        ) from error


class _Clock:
    """A stream that adds up the time spent waiting for its messages, and notes its warnings."""

    def __init__(
        self,
        stream: Stream,
        notices: dict[Notice, None],
        names: tuple[str, str],
        on_turn: Callable[[str], None],
    ) -> None:
        self._stream, self._notices = stream, notices
        (self._maker, self._taker), self._on_turn = names, on_turn
        self._time: tuple[float, float | None] = 0.0, None  # Seconds, and when this wait began.
        self.failure: Exception | None = None

    @property
    def waits(self) -> bool:
        return self._time[1] is not None

    def read(self, now: float) -> float:
        seconds, started = self._time
        return seconds if started is None else seconds + now - started

    def __iter__(self) -> "_Clock":
        return self

    def __next__(self) -> Message:
        self._time = self._time[0], time.perf_counter()
        self._on_turn(self._maker)
        try:
            message = next(self._stream)
        except Exception as error:
            self.failure = error
            raise
        finally:
            self._time = self.read(time.perf_counter()), None
            self._on_turn(self._taker)
        if isinstance(message, Notice):
            self._notices[message] = None
        return message


class _Source:
    """Counts what enters a chain."""

    def __init__(self, messages: Iterable[Message], report: Report) -> None:
        self._messages, self._report = messages, report
        self._has_image_data = False

    def __iter__(self) -> Stream:
        for message in self._messages:
            if isinstance(message, Readouts):
                self._report.readouts += len(message)
                self._has_image_data |= not message.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA).all()
            self._has_image_data |= isinstance(message, Image)
            if isinstance(message, Text) and message.text.startswith(WARNING):
                yield Notice(message.text.removeprefix(WARNING))
            else:
                yield message
        if not self._has_image_data:
            raise InputError(
                f"The scan holds no image data: its {self._report.readouts} readouts are all noise "
                "scans, navigators or dummies. Check that this is the imaging scan, and that it "
                "was recorded to its end."
                if self._report.readouts
                else "The scan holds no image data: it has a header but no readouts. "
                "Check that it was recorded to its end."
            )

    def why_no_image(self, chain: str) -> InputError:
        return InputError(
            f"The chain '{chain}' made no image from this scan's {self._report.readouts} readouts. "
            "Choose a chain that fits the scan; `spinline chains` lists them."
        )


class _Numbering:
    def __init__(self) -> None:
        self._counts: Counter[tuple] = Counter()
        self.has_final_image = False

    def number(self, image: Image) -> Image:
        # Readers of MRD files need one shape and type in a series.
        key = (
            str(image.meta.get("Quantity")),
            is_preview(image),
            image.data.shape,
            image.data.dtype,
        )
        self._counts[key] += 1
        self.has_final_image |= not is_preview(image)
        head = image.head.copy()
        head["image_series_index"] = list(self._counts).index(key) + 1
        head["image_index"] = self._counts[key] % (1 << 16)
        return Image(head, image.data, image.meta)
