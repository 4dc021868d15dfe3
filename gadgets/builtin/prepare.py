"""The first gadget of every chain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.intake import counters
from gadgets.intake.counters import Counter
from gadgets.intake.grid import Echo, Grid, check_matrix, flattened, has_grid
from gadgets.stream import Notice, Stream, take_header
from mrdio.errors import InputError
from mrdio.framing import compressed_readouts
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting


@dataclass(frozen=True, kw_only=True)
class Prepare:
    """Check the readouts, drop those that are not image data, and put the rest in one form.

    What leaves is noise scans (flag NOISE), image data and, if asked for, calibration lines
    (flag CALIBRATION), never two kinds in a batch. None is reversed. Cartesian readouts have the
    encoded width with the echo at n // 2, are zero in their discards, and have grid indices as
    their encoding steps. Others have lost their discards and keep their trajectory.
    """

    tau1: Counter | None = setting(None, "The counter of τ1, if it is not set")
    tau2: Counter | None = setting(None, "The counter of τ2, echo or frame, if it is not contrast")
    bin: Counter | None = setting(None, "The counter of the spectral bin, if it is not phase")
    conjugate: bool = setting(False, "Conjugate the samples, which mirrors the image and its phase")
    calibration: bool = setting(False, "Pass on the lines that serve for calibration only")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from take_header(stream)
        if not has_grid(header):
            yield header
            yield from _without_readouts(stream)
            return
        check_matrix(header.encoded.matrix, "encoded")
        check_matrix(header.recon.matrix, "recon")
        sources = counters.exchanges({"set": self.tau1, "contrast": self.tau2, "phase": self.bin})
        limits = {target: header.limit(source) for target, source in sources.items()}
        intake = _Intake(counters.with_limits(header, limits), self.calibration)
        yield intake.grid.describe(intake.header) if intake.grid else intake.header
        for message in stream:
            if not isinstance(message, Readouts):
                yield message
                continue
            if self.conjugate:
                message = replace(message, data=message.data.conj())
            yield from intake.sort(counters.exchange_counters(message, sources))


class _Intake:
    """Sorts one scan's readouts into noise, image data and calibration lines."""

    def __init__(self, header: Header, keeps_calibration: bool) -> None:
        is_cartesian = header.trajectory == "cartesian"
        self.header = flattened(header) if is_cartesian else header
        self.grid = Grid.of(self.header) if is_cartesian else None
        self._limits = counters.declared_limits(header)
        self._has_other_spaces = len(header.texts("encoding")) > 1
        self._keeps_calibration = keeps_calibration
        self._channels: int | None = None
        self._calibration: list[Readouts] = []

    def sort(self, readouts: Readouts) -> Stream:
        if readouts.flagged(Flag.COMPRESSED).any():
            raise compressed_readouts()
        if not readouts.data.size:
            return
        noise = readouts.flagged(Flag.NOISE)
        wanted = ~readouts.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA)
        calibration = wanted & readouts.flagged(Flag.CALIBRATION)
        calibration &= ~readouts.flagged(Flag.CALIBRATION_AND_IMAGING)
        imaging = wanted & ~calibration
        if self._has_other_spaces and (imaging & _in_other_space(readouts)).any():
            imaging &= ~_in_other_space(readouts)
            yield Notice("Readouts of encoding spaces other than the first are left out.")
        if noise.any():
            yield from (run for run, _ in _trimmed(_pick(readouts, noise)))
        if self._keeps_calibration and calibration.any():
            self._calibration.append(_pick(readouts, calibration))
        image_data = list(self._image_data(_pick(readouts, imaging))) if imaging.any() else []
        # Only the image data show which coil is the imaging one, so calibration waits for them.
        while self._channels and self._calibration:
            yield from self._calibration_lines(self._calibration.pop(0))
        yield from image_data

    def _image_data(self, readouts: Readouts) -> Iterator[Readouts]:
        channels = readouts.data.shape[1]
        if self._channels not in (None, channels):
            raise InputError(
                f"The channel count changes from {self._channels} to {channels} within the image "
                "data. Flag reference readouts from another coil as surface-coil correction "
                "scans, or record each scan in a file of its own."
            )
        self._channels = channels
        counters.check_limits(readouts, self._limits)
        return _regular(_without_flag(readouts, Flag.CALIBRATION), self.grid)

    def _calibration_lines(self, readouts: Readouts) -> Iterator[Readouts]:
        if readouts.data.shape[1] != self._channels:
            return
        spaces = readouts.heads["encoding_space_ref"] * self._has_other_spaces
        for space in np.unique(spaces).tolist():
            grid = self.grid.for_reference(self.header, space) if self.grid and space else self.grid
            if grid or not space:
                yield from _regular(_pick(readouts, spaces == space), grid)


def _without_readouts(stream: Stream) -> Stream:
    for message in stream:
        if isinstance(message, Readouts):
            raise InputError(
                "The header gives no encoding/encodedSpace/matrixSize, which readouts need. "
                "Have the program that wrote it store the matrix size."
            )
        yield message


def _in_other_space(readouts: Readouts) -> NDArray:
    return readouts.heads["encoding_space_ref"] != 0


def _pick(readouts: Readouts, rows: NDArray) -> Readouts:
    return readouts if rows.all() else readouts[rows]


def _without_flag(readouts: Readouts, flag: Flag) -> Readouts:
    if not readouts.flagged(flag).any():
        return readouts
    heads = readouts.heads.copy()
    heads["flags"] &= ~np.uint64(flag)
    return replace(readouts, heads=heads)


def _regular(readouts: Readouts, grid: Grid | None) -> Iterator[Readouts]:
    if grid is None:
        return (run for run, _ in _trimmed(readouts))
    return (grid.centre_echo(*run) for run in _trimmed(grid.index(readouts)))


def _trimmed(readouts: Readouts) -> Iterator[tuple[Readouts, Echo]]:
    """Yield runs of like readouts, forward and without their discards, each with its echo."""
    fields = [readouts.heads[name] for name in ("discard_pre", "discard_post", "center_sample")]
    shape = (1 << 16, 1 << 16, 1 << 16, 2)
    forms = np.ravel_multi_index((*fields, readouts.flagged(Flag.REVERSE)), shape)
    length = readouts.data.shape[2]
    for form in np.unique(forms):
        before, after, centre, is_reversed = map(int, np.unravel_index(form, shape))
        if before + after >= length:
            continue
        run = _pick(readouts, forms == form)
        if before or after or is_reversed:
            kept = np.arange(before, length - after)[:: -1 if is_reversed else 1]
            run = Readouts.build(run.data.take(kept, axis=2), run.trajectory[:, kept], run.heads)
            before = after if is_reversed else before
            run.heads["discard_pre"] = run.heads["discard_post"] = 0
            run.heads["center_sample"] = max(centre - before, 0)
        _check_finite(run)
        yield _without_flag(run, Flag.REVERSE), Echo(centre, before, bool(is_reversed))


def _check_finite(readouts: Readouts) -> None:
    for name, values in (("samples", readouts.data), ("trajectory points", readouts.trajectory)):
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values).all(axis=(1, 2)))
            raise InputError(
                f"The readout with scan_counter {readouts.heads['scan_counter'][row]} (line "
                f"{readouts.counter('kspace_encode_step_1')[row]}) holds {name} that are NaN or "
                "infinite. Convert the scan again from its original, or remove that readout."
            )
