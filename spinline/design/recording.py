"""A study of a fully sampled recording: each trial replays a part of its shots."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gadgets.images import is_spatial
from gadgets.intake.counters import STEPS, exchanges
from gadgets.qspace import Table
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.readouts import Readouts
from mrdio.recording import read_recording
from mrdio.standard import Flag
from sequencer.scores import Score, score_image
from spinline.design.imaging import Methods, file_digest, scored_outcome, side_lobe_facts
from spinline.design.study import Cost, Defaults, Design, Outcome, Subject
from spinline.design.thinning import Thinning
from spinline.output.volumes import group_volumes
from spinline.reconstruction import Result

_CALIBRATION = {"coil_maps": 20, "annihilation": 6}  # Lines at the centre, by the gadget in need.
_OF_ANY_SCALE = ("magnitude", "PD", "dwi")
_MAPS = ("T1", "T2", "D", "T1_match", "T2_match", "T1_axis1", "T2_axis1", "D_axis1", "RTOP")
_ABSOLUTE_MAPS = ("short_fraction", "off_resonance", "susceptibility")
_TISSUE = 0.2  # Of the magnitude's 99th percentile.


class Recording(Subject):
    reference, is_measured = "the result of the whole scan", True

    def __init__(
        self,
        path: Path,
        chain: str | Path | None = None,
        settings: Mapping[str, str] | None = None,
        control: Sequence[str] = (),
        tr: float | None = None,
    ) -> None:
        self._messages = list(read_recording(path))
        self._header = header = next(m for m in self._messages if isinstance(m, Header))
        self._methods = Methods(header, chain, settings or {}, control)
        has_kspace = any(isinstance(message, Readouts) for message in self._messages)
        if not (control or has_kspace or "dsi" in self._methods.stages):  # The others need k-space.
            self._methods = Methods(header, chain, settings or {}, ["none"])
        self.title, self.methods, self._digest = path.name, self._methods.names, file_digest(path)
        self._items = [_items(message) for message in self._messages]
        if not any(map(np.any, self._items)):
            raise InputError(f"{path} holds no image data. Check that it is the imaging scan.")
        self._thinning = self._thin()
        self._thinning.check(path.name)
        self._tr = tr or self._header_tr()
        self._noise = _noise_root(self._messages)
        whole = self._methods.run(self._messages, 0)
        self._truths, self.warnings = _scored_volumes(whole), tuple(whole.report.warnings)
        self.defaults = Defaults(
            1, self._thinning.schemes[:1], (2, 3, 4, 6), 10, self._methods.control_trials
        )
        self.notes = [
            f"Each trial runs the {self._methods.name} chain on a new random part of the "
            "recording's shots. Maps are scored where the whole scan's magnitude is over a fifth "
            "of its 99th percentile, borders included.",
            "The subsets share their noise and their artefacts with the reference, so a new scan "
            "is further from the truth than these errors say.",
            "In the schemes centre and uniform each echo of a train draws its own line, which "
            "the sequence must be able to play; in lines all share one; frames leaves out whole "
            "inversion times or b-values. Scan time is shots × TR, with slices interleaved.",
        ]

    def identity(self) -> dict[str, object]:
        return {"recording": self._digest, "tr": self._tr, **self._methods.identity()}

    def facts(self, design: Design, seed: int) -> dict[str, float]:
        if design.snr < 1 and self._noise is None:
            raise InputError(
                f"{self.title} has too few noise scans to show the noise that --snr "
                f"{design.snr:g} would add. Leave --snr out, or record noise scans."
            )
        kept, grid = self._choose(design, seed), self._thinning
        if "centre" not in grid.schemes or design.scheme == "frames":
            return {}
        frames = np.column_stack([grid.preparation, grid.echo])
        return side_lobe_facts(frames[kept], grid.kz[kept], grid.ky[kept], grid.shape)

    def acquire(self, design: Design, seed: int) -> tuple[list, Cost]:
        kept = self._choose(design, seed)
        shots = self._count_shots(kept)
        cost = Cost(shots, int(kept.sum()), self._tr and shots * self._tr / 1000)
        return list(self._subset(kept, design.snr, np.random.default_rng(seed))), cost

    def measure(self, data: list, method: int) -> Outcome:
        result = self._methods.run(data, method)
        scores = (_score(truth, result.volume(truth.quantity)) for truth in self._truths)
        return scored_outcome(scores, result.report.warnings)

    def _choose(self, design: Design, seed: int) -> NDArray:
        kz, ky = (self._middle(name) for name in STEPS)
        return self._thinning.choose(design.scheme, design.acceleration, seed, (kz, ky))

    def _middle(self, step: str) -> int:
        values, limit = self._counter(step), self._header.limit(step)
        low, high = int(values.min()), int(values.max())
        is_inside = limit is not None and low < limit.center <= high
        return limit.center - low if limit and is_inside else (high - low + 1) // 2

    def _counter(self, name: str) -> NDArray:
        """Return a counter for each item, from where the chain's settings look for it."""
        prepare = self._methods.stages.get("prepare", {})
        moved = {"set": "tau1", "contrast": "tau2", "phase": "bin"}
        sources = exchanges({to: str(prepare.get(key) or "") for to, key in moved.items()})
        name, parts = sources.get(name, name), []
        for message, items in zip(self._messages, self._items, strict=True):
            if isinstance(message, Readouts):
                parts.append(message.counter(name)[items])
            elif isinstance(message, Image) and name.startswith("user_"):
                parts.append(message.head["user_int"][[int(name[5:])]])
            elif isinstance(message, Image):
                parts.append(np.array([0 if name in (*STEPS, "segment") else message.head[name]]))
        return np.concatenate(parts).astype(np.intp)

    def _thin(self) -> Thinning:
        header, stages = self._header, self._methods.stages
        echo, needed = self._counter("contrast"), None
        names = ["set", "phase"]
        names += [f"user_{at}" for at in (0, 1) if header.user_text(f"kernel{at + 3}")]
        if "dsi" in stages:
            named = header.text("sequenceParameters/diffusionDimension") or "contrast"
            names = [str(stages.get("volume_counter", {}).get("counter") or named).lower()]
            b_values = Table.of(header).b_values
            echo, needed = 0 * echo, self._counter(names[0]) == b_values.argmin()
        elif (header.user_text("kernel2") or "t2").lower() != "t2":
            echo, names = 0 * echo, [*names, "contrast"]
        self._repeats = [self._counter(n) for n in ("average", "repetition") if n not in names]
        kz, ky = (self._counter(name) for name in STEPS)
        return Thinning(
            np.column_stack([self._counter(name) for name in names]),
            echo,
            kz,
            ky,
            is_cartesian=header.trajectory == "cartesian",
            calibration=max((n for name, n in _CALIBRATION.items() if name in stages), default=0),
            needed=needed,
        )

    def _header_tr(self) -> float | None:
        periods = self._header.numbers("sequenceParameters/TR")
        if self._header.user_text("mrf_sequence"):  # A shot is the whole schedule.
            return float(np.resize(periods, self._thinning.echo.max() + 1).sum()) or None
        return float(np.mean(periods)) or None if periods else None

    def _count_shots(self, kept: NDArray) -> int:
        grid = self._thinning
        lines = [] if "dsi" in self._methods.stages else [grid.kz, grid.ky]
        readouts = np.column_stack([grid.preparation, grid.echo, *lines, *self._repeats])
        train = grid.echo.max() + 1
        if train == 1 and lines:  # A fast spin echo's train runs along k.
            train = self._header.number("encoding/echoTrainLength") or 1
        return math.ceil(len(np.unique(readouts[kept], axis=0)) / train)

    def _subset(self, kept: NDArray, snr: float, rng: np.random.Generator) -> Iterator[object]:
        parts = np.split(kept, np.cumsum([items.sum() for items in self._items])[:-1])
        for message, items, part in zip(self._messages, self._items, parts, strict=True):
            stays = ~items
            stays[items] = part
            if not stays.any():
                continue
            if isinstance(message, Readouts):
                message = message[stays]
                if snr < 1 and self._noise is not None:
                    message = _noisier(message, self._noise * math.sqrt(snr**-2 - 1), rng)
            yield message


def _items(message: object) -> NDArray:
    """Mark what may be left out. Noise scans and separate calibration lines always stay."""
    if not isinstance(message, Readouts):
        return np.array([isinstance(message, Image)])
    apart = message.flagged(Flag.CALIBRATION) & ~message.flagged(Flag.CALIBRATION_AND_IMAGING)
    return ~(apart | message.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA))


def _dwell(readouts: Readouts) -> NDArray:
    return readouts.heads["sample_time_us"][:, None, None]


def _noise_root(messages: Sequence[object]) -> NDArray | None:
    """Return L, (coil, coil), where L L^H is the noise's covariance at a dwell time of 1 µs."""
    batches = [m[m.flagged(Flag.NOISE)] for m in messages if isinstance(m, Readouts)]
    scaled = [b.data * np.sqrt(np.where(_dwell(b) > 0, _dwell(b), 1)) for b in batches if len(b)]
    if not scaled or any(isinstance(message, Image) for message in messages):
        return None
    samples = np.hstack([np.hstack(list(batch)) for batch in scaled]).astype(complex)
    if samples.shape[1] < 10 * len(samples):
        return None
    powers, directions = np.linalg.eigh(samples @ samples.conj().T / samples.shape[1])
    return directions * np.sqrt(np.maximum(powers, 0))


def _noisier(readouts: Readouts, root: NDArray, rng: np.random.Generator) -> Readouts:
    count, coils, samples = readouts.data.shape
    if coils != len(root):  # A navigator or a body-coil reference.
        return readouts
    white = rng.standard_normal((count, coils, 2 * samples)).view(complex)
    dwell = np.where(_dwell(readouts) > 0, _dwell(readouts), 1)
    noisy = readouts.data + root @ white / np.sqrt(2 * dwell)
    return replace(readouts, data=noisy.astype(np.complex64))


def _scored_volumes(whole: Result) -> list[Score]:
    """Return the whole scan's images as the truth, each with the voxels that count."""
    volumes = {v.name: v for v in group_volumes(whole.images) if is_spatial(v.first)}
    tissue = np.array(True)
    if "magnitude" in volumes:
        magnitude = volumes["magnitude"].values().max(axis=0)
        tissue = magnitude > _TISSUE * np.quantile(magnitude, 0.99)
    known = [name for name in (*_MAPS, *_ABSOLUTE_MAPS, *_OF_ANY_SCALE) if name in volumes]
    truths = []
    for name in known or volumes:
        truth, is_map = whole.volume(name), name in (*_MAPS, *_ABSOLUTE_MAPS)
        scored = tissue & ((truth != 0) | (name == "short_fraction")) if is_map else None
        units, relative = volumes[name].units, name not in _ABSOLUTE_MAPS
        if scored is None or scored.any():
            truths.append(Score(name, units, truth, truth, {}, relative, scored))
    return truths


def _score(truth: Score, found: NDArray) -> Score:
    image = score_image(truth.quantity, found, truth.truth)  # It also checks the shape.
    return image if truth.scored is None else replace(truth, found=found)
