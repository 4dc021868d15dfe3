"""Matches each voxel to a compressed dictionary."""

import re
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.fingerprints import (
    FingerprintDictionary,
    Fingerprints,
    KernelDictionary,
    with_progress,
)
from gadgets.images import make_image
from gadgets.inspection import of_matches
from gadgets.stream import Message, Notice, Resolved, Stream
from gadgets.subspace import SignedCoefficients, frame_of
from mrdio.errors import InputError
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.fingerprint.grid import Grid
from recon.fingerprint.matching import Matches, match
from recon.fingerprint.pools import best_inversion_factor, pool_dictionary

_UNITS = {"T1": "ms", "T2": "ms", "D": "mm²/s", "off_resonance": "Hz", "PD": "a.u."}
_MANY = 0.005  # Fewer are stray voxels at the object's rim, and only counted.
_COARSE_OFFSETS = 0.3  # T2 times the step in off-resonance, from which T2 reads several % low.
_POOR_QUALITY = 0.95
_MANY_POOR = 0.25


@dataclass(frozen=True, kw_only=True)
class Match:
    """Give each voxel the parameters of the atom that fits it best.

    The maps are T1, T2, the dictionary's other axes, PD, match_quality and match_edge.
    """

    search: Literal["fast", "exhaustive"] = setting(
        "fast", "fast uses a k-d tree or groups of atoms; exhaustive tries every atom"
    )
    refine: bool = setting(True, "Interpolate between the dictionary's grid points")
    suffix: str = setting(
        "", "If given, send only the dictionary's axes, with this after each name"
    )

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w{0,32}", self.suffix, re.ASCII):
            raise InputError(
                f"match.suffix cannot be {self.suffix[:40]!r}. Give up to 32 letters, digits and _."
            )

    def __call__(self, stream: Stream) -> Stream:
        kernels, tally = None, _Tally()
        for message in stream:
            if isinstance(message, KernelDictionary):
                kernels = message
            elif isinstance(message, Fingerprints):
                yield from self._maps(message, tally)
            else:
                if isinstance(message, FingerprintDictionary) and self.search == "fast":
                    # They are made now, while the scanner is at work.
                    _ = message.dictionary.search, message.dictionary.grid.edges
                if isinstance(message, SignedCoefficients):
                    yield from self._maps((yield from _as_fingerprints(message, kernels)), tally)
                yield message
        yield from tally.findings()

    def _maps(self, images: Fingerprints, tally: "_Tally") -> Stream:
        images = replace(images, mask=images.mask & images.data.any(axis=0))  # Any atom fits zero.
        grid, voxels = images.dictionary.grid, images.data[:, images.mask].T
        steps = match(
            images.dictionary,
            voxels,
            images.covariance,
            fast=self.search == "fast",
            refine=self.refine,
            guesses=None if images.guesses is None else images.guesses[images.mask],
        )
        found = yield from with_progress("Matching", steps)
        edges = {name: flags[found.atoms] for name, flags in grid.edges.items()}
        on_edge = np.any([np.zeros(len(voxels), bool), *edges.values()], axis=0)
        maps = dict(found.values)
        if not self.suffix:
            maps["PD"] = np.abs(found.density)
            maps |= {"match_quality": found.quality, "match_edge": on_edge}
        for quantity, values in maps.items():
            yield self._image(quantity, values, images)
        if images.preview:
            return
        tally.add(grid, edges, on_edge, _is_poor(found, images), _is_unresolved(found, grid))
        if len(voxels):
            yield of_matches(images, found, list(map(_units, found.values)))
        else:
            yield Notice(
                f"No voxel of slice {frame_of(images.head)['slice']} stands out from the noise, "
                "so its maps are empty. Check the magnitude image."
            )

    def _image(self, quantity: str, values: NDArray, images: Fingerprints) -> Image:
        pixels = np.zeros(images.mask.shape, np.float32)
        pixels[images.mask] = values
        return make_image(
            quantity + self.suffix,
            _units(quantity),
            pixels,
            header=images.header,
            head=images.head,
            preview=images.preview,
        )


def _units(quantity: str) -> str:
    return _UNITS.get(quantity.partition("_axis")[0], "1")


def _as_fingerprints(
    signal: SignedCoefficients, kernels: KernelDictionary | None
) -> Generator[Message, None, Fingerprints]:
    if kernels is None:
        raise InputError(
            "The gadget 'match' has no dictionary of relaxation kernels. "
            "Put 'dictionary' before it in the chain, with sequence = \"kernels\"."
        )
    factor = kernels.inversion_factor
    if factor is None:
        factor = best_inversion_factor(
            signal.basis, signal.data[:, signal.mask].T, signal.covariance
        )
        if not signal.preview:
            yield Resolved("inversion", factor)
    return Fingerprints(
        head=signal.head,
        header=signal.header,
        dictionary=pool_dictionary(signal.basis, kernels.axes, factor),
        data=signal.data,
        mask=signal.mask,
        covariance=signal.covariance,
        preview=signal.preview,
    )


def _is_poor(found: Matches, images: Fingerprints) -> NDArray:
    """Return where the best atom is unlike the voxel, by more than its noise explains."""
    unlike = found.quality < _POOR_QUALITY
    if images.covariance is None:
        return unlike
    return unlike & (found.misfit > 3 * np.sqrt(images.dictionary.rank))


def _is_unresolved(found: Matches, grid: Grid) -> NDArray:
    """Return where a signal lasts long enough to dephase from the nearest offset's atom."""
    offsets = grid.axes.get("off_resonance", np.zeros(1))
    if len(offsets) < 2:
        return np.zeros(len(found.atoms), bool)
    steps = np.interp(found.values["off_resonance"], offsets, np.gradient(offsets))
    return 1e-3 * found.values["T2"] * steps > _COARSE_OFFSETS


class _Tally:
    """Counts the doubtful voxels of a whole scan."""

    def __init__(self) -> None:
        self._voxels = self._on_edge = self._poor = self._unresolved = 0
        self._by_axis: dict[str, int] = {}

    def add(
        self,
        grid: Grid,
        edges: dict[str, NDArray],
        on_edge: NDArray,
        poor: NDArray,
        unresolved: NDArray,
    ) -> None:
        self._voxels += len(on_edge)
        self._on_edge += int(on_edge.sum())
        self._poor += int(poor.sum())
        self._unresolved += int(unresolved.sum())
        for name, flags in edges.items():
            span = f"{name} ({grid.axes[name][0]:g} to {grid.axes[name][-1]:g})"
            self._by_axis[span] = self._by_axis.get(span, 0) + int(flags.sum())

    def findings(self) -> Stream:
        if not self._voxels:
            return
        yield Resolved("voxels", self._voxels)
        yield Resolved("edge_voxels", self._on_edge)
        if self._on_edge > _MANY * self._voxels:
            axes = ", ".join(f"{count} in {span}" for span, count in self._by_axis.items() if count)
            yield Notice(
                f"{self._on_edge} of {self._voxels} voxels match an atom on the dictionary's edge: "
                f"{axes}. Their values are bounds, not measurements. Widen the dictionary's "
                "ranges, or check the schedule."
            )
        if self._unresolved > _MANY * self._voxels:
            yield Notice(
                f"In {self._unresolved} of {self._voxels} voxels T2 is too long for the "
                "dictionary's steps in off-resonance, and reads low. To measure it, lower "
                f"dictionary.off_resonance_step to {_COARSE_OFFSETS} / T2, with T2 in seconds."
            )
        if self._poor > _MANY_POOR * self._voxels:
            yield Notice(
                f"In {self._poor / self._voxels:.0%} of the voxels no atom fits well (quality "
                f"below {_POOR_QUALITY}), so the maps are doubtful. Check the schedule, the "
                "dictionary's ranges, and the scan for motion and aliasing."
            )
