"""Images from the sums along each arm."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData
from gadgets.fingerprints import FingerprintDictionary, Fingerprints, with_progress
from gadgets.images import make_image
from gadgets.recon_space import to_recon_space
from gadgets.stream import Message, Notice, Progress, Resolved, Stream, pass_header
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from recon.fingerprint.compression import CompressedDictionary
from recon.noncartesian.calibration import noise_in_arms
from recon.noncartesian.narrowing import object_basis, widened
from recon.noncartesian.normal import Toeplitz
from recon.noncartesian.nufft import Shape
from recon.noncartesian.series import Series
from recon.noncartesian.singular import singular_images
from recon.noncartesian.solve import fit_images
from recon.noncartesian.sums import split_values
from recon.subspace.combination import foreground

MAX_KERNEL_BYTES = 4 << 30
_AUTO_KERNEL_BYTES = 1 << 30
_FEWEST, _MOST = 6, 16  # Of the singular images that auto solves for.
_PLAIN_STEPS, _SERIES_STEPS = 30, 200
_DAMPING, _TOLERANCE = np.full((1, 1), 1e-3, np.float32), 1e-3  # For plain images.
_FEW_GAPS = 0.05
_VISITS = 3  # To the centre of k-space, for each singular image.


@dataclass(frozen=True, kw_only=True)
class Gridding:
    """Make magnitude images from the sums of `arms`; after `dictionary`, singular images too."""

    method: Literal["iterative", "direct"] = setting(
        "iterative", "Fit the images to the samples, or grid them with density weights alone"
    )
    steps: int | None = setting(
        None, "Most solver steps; auto is 30, or 200 for singular images", minimum=1, maximum=10_000
    )
    rank: int | None = setting(
        None, "Singular images to solve for; auto is the dictionary's, up to 16", minimum=2
    )
    smoothing: float = setting(
        1.0, "Factor on the edge-preserving prior of singular images", minimum=0, maximum=100
    )
    mask: float = setting(
        0.04, "Match voxels from this share of the bright ones; 0 matches all", minimum=0, maximum=1
    )

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        source = None
        for message in stream:
            if isinstance(message, FingerprintDictionary):
                source = message
            if not isinstance(message, ArmData):
                yield message
            elif source:
                yield from self._fingerprints(message, header, source)
            else:
                series = _series(message, header, np.ones((1, 1), np.float32), np.ones(1))
                images = to_recon_space(_planes((yield from self._plain(series))), header)
                yield _magnitude(np.linalg.norm(images, axis=0) * series.scale, message, header)

    def _plain(self, series: Series) -> Generator[Message, None, NDArray]:
        """Return (y, x, 1, coil): each coil's image, or one for all if maps must fill gaps."""
        has_gaps = series.gaps > _FEW_GAPS
        can_unfold = self.method == "iterative" and series.coils > 1 and series.centre_width
        yield from _doubts(series, can_unfold=bool(can_unfold))
        if self.method == "direct":
            return series.gridded
        maps = series.maps if has_gaps and can_unfold else None
        normal = Toeplitz(series.projection, series.weights, series.shape)
        images = fit_images(normal, series.gridded, maps, damping=_DAMPING, tolerance=_TOLERANCE)
        steps = self.steps or _PLAIN_STEPS
        for step, image in enumerate(islice(images, steps), start=1):  # noqa: B007
            if step % 10 == 0:
                yield Progress("Gridding", step, steps)
        return image

    def _fingerprints(self, sums: ArmData, header: Header, source: FingerprintDictionary) -> Stream:
        dictionary, change = yield from source.for_frames(sums.seen)
        noise = sums.noise or noise_in_arms(
            sums.arms,
            split_values(sums.arms, sums.data),
            source.dictionary.singular_values[: len(change)] ** 2,
        )
        yield Resolved("noise", noise)
        series = _series(sums, header, change, dictionary.singular_values[: dictionary.rank] ** 2)
        yield from _doubts(series, can_unfold=self.method == "iterative")
        noise *= series.noise_gain
        if self.method == "iterative":
            images, clearest = yield from self._solved(series, dictionary, noise / series.scale)
        else:
            images = series.combined()
            clearest = images[:, :, : max(2, dictionary.rank // 4)]  # Aliasing fills the others.
        data = to_recon_space(_planes(images), header)
        size = np.linalg.norm(to_recon_space(_planes(clearest), header), axis=0) * series.scale
        yield _magnitude(size / math.sqrt(sums.seen.sum()), sums, header)
        mask = foreground(size, noise / 2, clearest.shape[2], threshold=3, floor=self.mask)
        yield Fingerprints(
            head=sums.head,
            header=header,
            dictionary=dictionary,
            data=data * series.scale,
            mask=mask if self.mask else size > 0,
            covariance=noise**2 * np.eye(len(data)),
        )

    def _rank(self, dictionary: CompressedDictionary, shape: Shape) -> int:
        each = 4 * math.prod(shape) * dictionary.basis.itemsize
        auto = max(_FEWEST, min(_MOST, math.isqrt(_AUTO_KERNEL_BYTES // each)))
        rank = min(self.rank or auto, dictionary.rank)
        if each * rank**2 > MAX_KERNEL_BYTES:
            raise InputError(
                f"Solving for {rank} singular images takes {each * rank**2 / 2**30:.1f} GiB, past "
                f"the limit of {MAX_KERNEL_BYTES >> 30}. Lower gridding.rank, or set "
                "gridding.method=direct."
            )
        return rank

    def _solved(
        self, series: Series, dictionary: CompressedDictionary, noise: float
    ) -> Generator[Message, None, tuple[NDArray, NDArray]]:
        """Return the images on the dictionary's basis, and those that were solved for."""
        rank = self._rank(dictionary, series.shape)
        yield Resolved("rank", rank)
        if series.centre_visits < _VISITS * rank:
            yield Notice(
                f"Only {series.centre_visits} readouts pass through the centre of k-space, few for "
                f"{rank} singular images, so T1 and T2 may be biased by 10 % or more. Acquire the "
                f"central lines in at least {_VISITS * rank} frames, spread over the schedule."
            )
        projection, gridded, start = series.projection, series.gridded, series.combined()
        change = object_basis(dictionary, start, rank) if rank < dictionary.rank else None
        covariance = np.diag(series.variances).astype(dictionary.basis.dtype)
        if change is not None:
            projection, turn = projection.on_basis(change), change.conj().T
            gridded, start, covariance = turn @ gridded, turn @ start, turn @ covariance @ change
        steps = self.steps or _SERIES_STEPS
        solver = singular_images(
            Toeplitz(projection, series.weights, series.shape),
            gridded,
            series.maps,
            start,
            covariance=covariance,
            visits=series.centre_visits,
            noise=noise,
            smoothing=self.smoothing,
            steps=steps,
        )
        images, has_settled = yield from with_progress("Singular images", solver)
        if not has_settled:
            yield Notice(
                f"The singular images had not settled after {steps} steps, so the maps may be "
                "biased. Raise gridding.steps, and check that the arms vary from frame to frame."
            )
        if change is None:
            return images, images
        return widened(images, change, series.projection, series.weights, series.maps), images


def _series(sums: ArmData, header: Header, change: NDArray, variances: NDArray) -> Series:
    arms = [replace(arm, rows=arm.rows @ change) for arm in sums.arms]
    return Series(arms, sums.data, header.encoded.matrix[1:], variances, by_frame=sums.keeps_frames)


def _planes(images: NDArray) -> NDArray:
    """Return (image, 1, y, x) for (y, x, rank, coil)."""
    return np.moveaxis(images.reshape(*images.shape[:2], -1), -1, 0)[:, None]


def _magnitude(values: NDArray, sums: ArmData, header: Header) -> Message:
    return make_image(
        "magnitude", "a.u.", values, header=header, head=sums.head, counters=sums.counters
    )


def _doubts(series: Series, *, can_unfold: bool) -> Stream:
    if series.gaps <= _FEW_GAPS:
        return
    if not (can_unfold and series.centre_width and series.gaps < 1 - 1 / series.coils):
        yield Notice(
            f"The trajectory leaves {series.gaps:.0%} of k-space unsampled, which {series.coils} "
            "coil(s) may not make up for, so the result may be aliased or blurred. Check that the "
            "scan ran to its end. Parallel imaging needs the centre of k-space in full."
        )
