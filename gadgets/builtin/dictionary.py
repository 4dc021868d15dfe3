"""Builds the compressed dictionary as soon as the header arrives."""

import math
from collections.abc import Generator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets import schedules
from gadgets.cache import CacheEntry
from gadgets.dictionary_file import DictionaryFile, read_dictionary
from gadgets.fingerprints import FingerprintDictionary, KernelDictionary, with_progress
from gadgets.stream import Message, Resolved, Stream, pass_header
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.executor import Executor, Threads, current_executor
from recon.fingerprint.compression import MOST_AUTO_RANK, CompressedDictionary, Signals, compress
from recon.fingerprint.grid import Grid, check_cells, is_logarithmic
from recon.fingerprint.schedule import Schedule
from recon.fingerprint.signals import SignalModel

MOST_ECHOES = 5e9  # Atoms × frames × different values of the slice profile.
_RECIPE_VERSION = 1  # Raise it when simulation or compression change their results.
_BASIS_ATOMS = 32_768
_STEPS = {"fisp": 3.0, "bssfp": 10.0, "kernels": 3.0}  # Per cent.
_ENERGIES = {"fisp": 0.9999, "bssfp": 0.999}
_OFFSET_STEPS = 100

Range = tuple[float, float]
_Built = Generator[Message, None, FingerprintDictionary]


@dataclass(frozen=True, kw_only=True)
class Dictionary:
    """Simulate and compress the scan's dictionary, or take it from the cache or from a file.

    It is sent ahead of the readouts, which pass on.
    """

    sequence: Literal["fisp", "bssfp", "kernels"] | None = setting(
        None, "The signal model; auto is the header's mrf_sequence; kernels is for TI and TE lists"
    )
    flip_angles: NDArray | None = setting(
        None, "A file of flip angles in degrees, for the header's", load=schedules.read_flip_angles
    )
    tr: NDArray | None = setting(
        None, "A file of TR in ms, for the header's", load=schedules.read_repetition_times
    )
    te: NDArray | None = setting(
        None, "A file of TE in ms, for the header's", load=schedules.read_echo_times
    )
    centred_echo: bool = setting(False, "Take each TE to be half its TR, whatever the header says")
    ti: float | None = setting(None, "From the inversion to the first pulse", unit="ms", minimum=0)
    inversion_efficiency: float | None = setting(
        None,
        "Mz is -this after the inversion; auto is 1, or fitted for kernels",
        minimum=-1,
        maximum=1,
    )
    slice_profile: NDArray | None = setting(
        None, "A file of relative flip angles across the slice", load=schedules.read_slice_profile
    )
    receiver_follows: bool = setting(True, "The receiver's phase alternates with the pulses'")
    t1_range: Range = setting((50.0, 5000.0), "Ends of T1", unit="ms", minimum=0.01, maximum=1e6)
    t2_range: Range = setting((5.0, 3000.0), "Ends of T2", unit="ms", minimum=0.01, maximum=1e6)
    step: float | None = setting(
        None, "Between values of T1 and T2; auto is 3, or 10 for bSSFP", unit="%", minimum=0.01
    )
    off_resonance_range: Range | None = setting(
        None, "Ends for bSSFP; auto is ±1 / (2 TR)", unit="Hz", minimum=-1e5, maximum=1e5
    )
    off_resonance_step: float | None = setting(
        None, "Between offsets; auto is a hundredth of the range", unit="Hz", minimum=1e-3
    )
    b1_range: Range = setting((1.0, 1.0), "Ends of the flip angles' scale", minimum=0.05, maximum=3)
    b1_step: float = setting(0.05, "Between values of B1", minimum=1e-4)
    rank: Literal["full"] | int | None = setting(
        None, "Singular vectors to keep; auto goes by energy; full is uncompressed", minimum=1
    )
    energy: float | None = setting(
        None, "Energy ratio to keep; auto is 0.9999, or 0.999 for bSSFP", minimum=0.5, maximum=1
    )
    file: DictionaryFile | None = setting(
        None, "Your own dictionary (.npz), in place of the simulation", load=read_dictionary
    )
    cache: bool = setting(True, "Keep simulated dictionaries on disk")

    def __post_init__(self) -> None:
        for name in ("t1_range", "t2_range", "off_resonance_range", "b1_range"):
            if (ends := getattr(self, name)) and ends[0] > ends[1]:
                raise InputError(
                    f"dictionary.{name} runs from {ends[0]:g} to {ends[1]:g}. "
                    "Give the lower end first."
                )

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        sequence = self._sequence(header)
        yield Resolved("sequence", sequence)
        if sequence == "kernels":
            efficiency = self.inversion_efficiency
            factor = None if efficiency is None else 1 + efficiency
            yield KernelDictionary(axes=self._axes(None), inversion_factor=factor)
            yield from stream
            return
        schedule = self._schedule(header, sequence)
        if (limit := header.limit("contrast")) and limit.maximum not in (0, schedule.frames - 1):
            raise _wrong_length(schedule, f"the header's contrast limit is {limit.maximum}")
        profile = schedules.slice_profile(self.slice_profile, header)
        made = yield from (
            self._own(self.file, schedule) if self.file else self._built(schedule, profile)
        )
        yield Resolved("atoms", len(made.dictionary.grid))
        yield Resolved("rank", made.dictionary.rank)
        yield Resolved("energy", made.dictionary.energy)
        yield made
        for message in stream:
            if isinstance(message, Readouts):
                aside = message.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA)
                if (last := message.counter("contrast")[~aside].max(initial=0)) >= schedule.frames:
                    raise _wrong_length(schedule, f"a readout's counter contrast is {last}")
            yield message

    def _sequence(self, header: Header) -> str:
        if named := self.sequence or header.user_text("mrf_sequence"):
            return named.lower()
        if self.file:
            return self.file.schedule.sequence
        if header.user_text("kernel1") or header.user_text("kernel2"):
            return "kernels"
        raise InputError(
            "The header has no user parameter mrf_sequence, so the dictionary's signal model is "
            "unknown. Store it, or set dictionary.sequence to fisp or bssfp."
        )

    def _schedule(self, header: Header, sequence: str) -> Schedule:
        def listed(given: NDArray | None, name: str, key: str) -> NDArray | list[float]:
            return schedules.header_list(header, name, key) if given is None else given

        flips, tr = (
            listed(self.flip_angles, "flipAngle_deg", "flip_angles"),
            listed(self.tr, "TR", "tr"),
        )
        is_centred = sequence == "bssfp" and not header.numbers("sequenceParameters/TE")
        te = self.te if is_centred or self.centred_echo else listed(self.te, "TE", "te")
        ti = schedules.header_list(header, "TI", "ti")[0] if self.ti is None else self.ti
        return Schedule.of(sequence, flips, tr, te, ti)

    def _axes(self, schedule: Schedule | None) -> dict[str, NDArray]:
        step = math.log1p((self.step or _STEPS[schedule.sequence if schedule else "kernels"]) / 100)
        spans = {"T1": (*self.t1_range, step), "T2": (*self.t2_range, step)}
        if schedule and schedule.sequence == "bssfp":
            band = 500 / float(schedule.tr.min())
            low, high = self.off_resonance_range or (-band, band)
            spacing = self.off_resonance_step or (high - low) / _OFFSET_STEPS or 1
            spans["off_resonance"] = (low, high, spacing)
        if schedule and self.b1_range != (1, 1):
            spans["B1"] = (*self.b1_range, self.b1_step)
        counts = {name: _count(name, *span) for name, span in spans.items()}
        check_cells(counts)
        return {
            name: (np.geomspace if is_logarithmic(name) else np.linspace)(low, high, counts[name])
            for name, (low, high, _) in spans.items()
        }

    def _own(self, file: DictionaryFile, schedule: Schedule) -> _Built:
        file.check_schedule(schedule)
        signals = file.signals.__getitem__
        dictionary = yield from self._compress(signals, file.grid, schedule)
        return FingerprintDictionary(dictionary=dictionary, signals=signals)

    def _built(self, schedule: Schedule, profile: tuple[float, ...]) -> _Built:
        efficiency = 1.0 if self.inversion_efficiency is None else self.inversion_efficiency
        model = SignalModel(schedule, efficiency, profile, self.receiver_follows)
        grid = Grid.of(self._axes(schedule))
        if len(grid) * schedule.frames * len(set(profile)) > MOST_ECHOES:
            raise InputError(
                f"{len(grid):,} atoms × {schedule.frames} frames × {len(set(profile))} positions "
                f"in the slice pass the limit of {MOST_ECHOES:,.0f} simulated echoes. Raise "
                "dictionary.step, narrow the ranges, or list fewer positions."
            )
        signals = partial(_simulated, model, grid)
        recipe = {"version": _RECIPE_VERSION, "model": asdict(model), "axes": grid.axes}
        entry = CacheEntry("dictionary", recipe | {"rank": self.rank, "energy": self.energy})
        if self.cache and (arrays := entry.load()):
            dictionary = CompressedDictionary(grid, **arrays)
        else:
            executor = current_executor(Threads(1))
            dictionary = yield from self._compress(signals, grid, schedule, executor)
            if self.cache:
                names = ("basis", "singular_values", "atoms")
                entry.store({name: getattr(dictionary, name) for name in names})
        return FingerprintDictionary(dictionary=dictionary, signals=signals)

    def _compress(
        self, signals: Signals, grid: Grid, schedule: Schedule, executor: Executor | None = None
    ) -> Generator[Message, None, CompressedDictionary]:
        steps = compress(
            signals,
            grid,
            schedule.frames,
            schedule.frames if self.rank == "full" else self.rank,
            self.energy or _ENERGIES[schedule.sequence],
            most_rank=None if self.energy else MOST_AUTO_RANK,
            sample=_BASIS_ATOMS,
            executor=executor,
        )
        return with_progress("Dictionary", steps)


def _simulated(model: SignalModel, grid: Grid, atoms: NDArray) -> NDArray:
    return model.signals(grid.values(atoms))


def _count(name: str, low: float, high: float, step: float) -> int:
    """Return how many values span the range in steps no larger than `step`."""
    span = math.log(high / low) if is_logarithmic(name) else high - low
    return math.ceil(span / step - 1e-6) + 1


def _wrong_length(schedule: Schedule, found: str) -> InputError:
    return InputError(
        f"The schedule has {schedule.frames} frames, numbered up to {schedule.frames - 1}, but "
        f"{found}. Give the schedule that was played, with one flip angle for each frame, in the "
        "header or with dictionary.flip_angles and dictionary.tr."
    )
