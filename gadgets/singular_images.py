"""Fingerprints from the sums of `arms`, solved mostly while the scan's last frames are played."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData
from gadgets.arm_images import ArmImages, doubts
from gadgets.fingerprints import FingerprintDictionary, Fingerprints, with_progress
from gadgets.head_starts import MOST_SOLVED
from gadgets.stream import Message, Notice, Resolved, Stream
from mrdio.errors import InputError
from recon.coils.calibration import WIDTH
from recon.fingerprint.compression import CompressedDictionary
from recon.noncartesian.calibration import noise_in_arms
from recon.noncartesian.narrowing import explains, narrowed, object_basis, spanning_basis, widened
from recon.noncartesian.normal import mix
from recon.noncartesian.series import Series
from recon.noncartesian.singular import Equations, Solution, singular_images
from recon.noncartesian.sums import split_values
from recon.subspace.combination import foreground

MAX_KERNEL_BYTES = 4 << 30
_AUTO_KERNEL_BYTES = 1 << 30
_FEWEST = 6  # Of the singular images that auto solves for.
_VISITS = 3  # To the centre of k-space, for each singular image.


@dataclass(frozen=True, kw_only=True, eq=False)
class _Start:
    """What the solver begins with: gridded images, or the solution for the earlier frames."""

    maps: NDArray
    solution: Solution  # In the units of the scan.
    change: NDArray | None = None  # To the object's own basis, which `solution` is then on.
    atoms: NDArray | None = None  # (z, y, x): the best of each voxel of the object, else -1.
    narrowed: CompressedDictionary | None = None  # On that basis, if it holds those atoms.


_Starting = Generator[Message, None, _Start | None]


@dataclass(frozen=True, eq=False)
class _HeadStart:
    sums: ArmData
    start: _Start | None  # None if the sums are too few to begin with.

    def leads_to(self, later: ArmData) -> bool:
        """A noise scan or a repeat that has come since makes it useless."""
        own, theirs = self.sums.mixings, later.mixings
        is_same = later.head_start is not None and later.head_start.arms is self.sums.arms
        is_mixed_alike = len(own) == len(theirs) and all(map(np.array_equal, own, theirs))
        return is_same and is_mixed_alike and later.noise == self.sums.noise


@dataclass(kw_only=True, eq=False)
class SingularImages:
    """Solves the series of one scan, with the settings of the gadget `gridding`."""

    images: ArmImages
    source: FingerprintDictionary
    iterates: bool
    steps: int
    rank: int | None
    smoothing: float
    mask: float
    _ahead: dict[tuple[int, ...], _HeadStart] = field(default_factory=dict)

    def __call__(self, sums: ArmData) -> Stream:
        known = self._ahead.pop(key := tuple(sums.counters.values()), None)
        if sums.is_ahead:
            self._ahead[key] = _HeadStart(sums, (yield from self._head_start(sums, known)))
        else:
            start = (yield from self._earlier(sums, known)) if sums.seen.all() else None
            yield from self._fingerprints(sums, start)

    def _earlier(self, sums: ArmData, known: _HeadStart | None) -> _Starting:
        if known and known.leads_to(sums):
            return known.start
        return (yield from self._head_start(earlier, None)) if (earlier := sums.earlier()) else None

    def _head_start(self, sums: ArmData, known: _HeadStart | None) -> _Starting:
        dictionary = self.source.dictionary
        if not self.iterates:
            return None
        series, noise = self.images.series(sums, None, _variances(dictionary)), self._noise(sums)
        # Its coil maps are kept, so they must be as good as those of the whole series.
        if series.coverage.centre_width < WIDTH or series.centre_visits < _VISITS * dictionary.rank:
            return None
        _ = series.coverage.gaps  # Worked out now, for the whole series.
        start = (yield from self._earlier(sums, known)) or self._gridded(series, dictionary)
        equations = series.equations(start.maps, start.change)
        found = yield from self._solve(series, equations, start, noise, is_partial=True)
        start = replace(start, solution=found.scaled(series.scale))
        if start.change is None or start.atoms is not None:
            return start
        _, mask = self._object(found.images, series, noise)
        whole = self.images.planes(widened(found.images, start.change, series, start.maps))
        return _on_matched_atoms(start, whole, mask, dictionary) if mask.any() else start

    def _fingerprints(self, sums: ArmData, start: _Start | None) -> Stream:
        dictionary, change = yield from self.source.for_frames(sums.seen)
        noise = self._noise(sums)
        yield Resolved("noise", noise)
        series = self.images.series(sums, None if start else change, _variances(dictionary))
        yield from doubts(series, can_unfold=self.iterates)
        if self.iterates:
            dictionary, images, clearest = yield from self._solved(series, dictionary, noise, start)
        else:
            images = series.combined()
            clearest = images[:, :, : max(2, dictionary.rank // 4)]  # Aliasing fills the others.
        size, mask = self._object(clearest, series, noise)
        yield self.images.magnitude(size / math.sqrt(sums.seen.sum()), sums)
        yield Fingerprints(
            head=sums.head,
            header=self.images.header,
            dictionary=dictionary,
            data=self.images.planes(images) * series.scale,
            mask=mask,
            covariance=(noise * series.noise_gain) ** 2 * np.eye(images.shape[2]),
            guesses=start.atoms if start else None,
        )

    def _object(self, images: NDArray, series: Series, noise: float) -> tuple[NDArray, NDArray]:
        """Return each voxel's norm and whether it is to be matched, (z, y, x)."""
        size = np.linalg.norm(self.images.planes(images), axis=0) * series.scale
        if not self.mask:
            return size, size > 0
        noise *= series.noise_gain / 2
        return size, foreground(size, noise, images.shape[2], threshold=3, floor=self.mask)

    def _noise(self, sums: ArmData) -> float:
        values, variances = split_values(sums.arms, sums.data), _variances(self.source.dictionary)
        return sums.noise or noise_in_arms(sums.arms, values, variances)

    def _rank(self, dictionary: CompressedDictionary) -> int:
        each = 4 * math.prod(self.images.header.encoded.matrix[1:]) * dictionary.basis.itemsize
        auto = max(_FEWEST, min(MOST_SOLVED, math.isqrt(_AUTO_KERNEL_BYTES // each)))
        rank = min(self.rank or auto, dictionary.rank)
        if each * rank**2 > MAX_KERNEL_BYTES:
            raise InputError(
                f"Solving for {rank} singular images takes {each * rank**2 / 2**30:.1f} GiB, past "
                f"the limit of {MAX_KERNEL_BYTES >> 30}. Lower gridding.rank, or set "
                "gridding.method=direct."
            )
        return rank

    def _solved(
        self,
        series: Series,
        dictionary: CompressedDictionary,
        noise: float,
        start: _Start | None,
    ) -> Generator[Message, None, tuple[CompressedDictionary, NDArray, NDArray]]:
        """Return the dictionary to match, the images on its basis, and those solved for."""
        rank = self._rank(dictionary)
        yield Resolved("rank", rank)
        if series.centre_visits < _VISITS * rank:
            yield Notice(
                f"Only {series.centre_visits} readouts pass through the centre of k-space, few for "
                f"{rank} singular images, so T1 and T2 may be biased by 10 % or more. Acquire the "
                f"central lines in at least {_VISITS * rank} frames, spread over the schedule."
            )
        start = start or self._gridded(series, dictionary)
        equations = series.equations(start.maps, start.change)
        found = yield from self._solve(series, equations, start, noise)
        if not found.has_settled:
            yield Notice(
                f"The singular images had not settled after {self.steps} steps, so the maps may be "
                "biased. Raise gridding.steps, and check that the arms vary from frame to frame."
            )
        images = found.images
        if start.change is None:
            return dictionary, images, images
        if start.narrowed and explains(images, equations.gridded, series, noise):
            return start.narrowed, images, images
        return dictionary, widened(images, start.change, series, start.maps), images

    def _gridded(self, series: Series, dictionary: CompressedDictionary) -> _Start:
        images, rank, change = series.combined(), self._rank(dictionary), None
        if rank < dictionary.rank:
            change = object_basis(dictionary, images, rank)
            images = (images[..., 0] @ change.conj())[..., None]
        return _Start(maps=series.maps, solution=Solution(images * series.scale), change=change)

    def _solve(
        self,
        series: Series,
        equations: Equations,
        start: _Start,
        noise: float,
        *,
        is_partial: bool = False,
    ) -> Generator[Message, None, Solution]:
        covariance = np.diag(series.variances).astype(self.source.dictionary.basis.dtype)
        if start.change is not None:
            covariance = start.change.conj().T @ covariance @ start.change
        solver = singular_images(
            equations,
            start.solution.scaled(1 / series.scale),
            covariance=covariance,
            visits=series.centre_visits,
            noise=noise * series.noise_gain / series.scale,
            smoothing=self.smoothing,
            steps=self.steps,
            is_partial=is_partial,
        )
        return with_progress("Singular images", solver)


def _on_matched_atoms(
    start: _Start, images: NDArray, mask: NDArray, dictionary: CompressedDictionary
) -> _Start:
    """Return the start on a closer basis: that of the atoms of solved (rank, z, y, x) images."""
    assert start.change is not None
    voxels, atoms = images[:, mask].T, np.full(mask.shape, -1)
    atoms[mask] = found = dictionary.search(voxels)
    change = spanning_basis(dictionary.atoms[found], voxels, start.change.shape[1])
    turned = mix(change.conj().T @ start.change, start.solution.images)
    return _Start(
        maps=start.maps,
        solution=Solution(turned, start.solution.has_settled),
        change=change,
        atoms=atoms,
        narrowed=narrowed(dictionary, change, found),
    )


def _variances(dictionary: CompressedDictionary) -> NDArray:
    return dictionary.singular_values[: dictionary.rank] ** 2
