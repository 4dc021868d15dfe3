"""Takes images, one for each measured (τ1, τ2), in place of k-space."""

from collections import defaultdict
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.experiment import Experiment, read_experiment
from gadgets.images import physical_values, with_grid_of
from gadgets.stream import Message, Notice, Progress, Resolved, Stream, pass_header
from gadgets.subspace import CoefficientImages, frame_of
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.standard import ismrmrd
from mrdio.text.settings import setting
from recon.subspace import series

_BLOCK = 1 << 19  # Samples between reports of progress.
_FEWEST_IMAGES = 4


@dataclass(frozen=True, kw_only=True)
class ImageSeries:
    """Make coefficient images from complex, real or magnitude images, by their set and contrast.

    Magnitudes get their polarity back and lose their Rician floor. The images are held until the
    scan ends. Readouts pass on.
    """

    kernels: tuple[str, ...] = setting((), "ir, sr, t2 or diffusion, in place of the header's")
    finite_tr: bool = setting(True, "Allow for incomplete recovery in the header's TR")
    values: Literal["magnitude", "signed"] | None = setting(
        None, "What real images hold; auto takes those without a negative value for magnitudes"
    )
    coils: int = setting(1, "Coils in a magnitude's root sum of squares", minimum=1, maximum=256)

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        frames: dict[tuple[int, ...], list[Image]] = defaultdict(list)
        for message in stream:
            if not isinstance(message, Image):
                yield message
            elif message.head["image_type"] == ismrmrd.IMTYPE_PHASE:
                yield Notice("Phase images are left out. Send complex images to use the phase.")
            else:
                frames[tuple(frame_of(message.head).values())[::-1]].append(message)
        if frames:
            experiment = yield from read_experiment(
                header, kernels=self.kernels, rank=None, finite_tr=self.finite_tr
            )
            for key in sorted(frames):
                yield from self._fit(frames.pop(key), header, experiment)

    def _fit(self, images: list[Image], header: Header, experiment: Experiment) -> Stream:
        images = _with_parts_joined(sorted(images, key=_place))
        points, samples = _stacked(images, experiment)
        basis, bright = experiment.basis, series.bright_voxels(samples)
        is_complex = np.iscomplexobj(samples)
        is_modulus = not is_complex and self.values != "signed" and samples.min() >= 0
        if self.values == "magnitude" and not is_modulus:
            raise InputError(
                "image_series.values is magnitude, but the images are complex or have negative "
                "values. Leave the setting out."
            )
        if is_modulus:
            fit, noise = series.fit_for_moduli(basis, points, bright, self.coils)
        else:
            fit, noise = series.fit_for(basis, points, bright)
        coefficients = yield from self._coefficients(fit, points, samples, noise * is_modulus)
        if not is_complex:
            yield Resolved("values", "magnitude" if is_modulus else "signed")
        yield Resolved("noise", noise)
        yield Resolved("rank", fit.basis.rank)
        # Real images count as complex ones whose real part has all this noise.
        noise *= 1 if is_complex else np.sqrt(2)
        channels, *shape = images[0].data.shape
        yield CoefficientImages(
            head=images[0].head,
            data=coefficients.reshape(-1, channels, 1, *shape).swapaxes(0, 1),
            noise=noise,
            header=with_grid_of(images[0].head, shape, header),
            basis=fit.basis,
            covariance=fit.covariance * noise**2,
        )

    def _coefficients(
        self, fit: series.SeriesFit, points: NDArray, samples: NDArray, rician_noise: float
    ) -> Generator[Message, None, NDArray]:
        """Return (coefficient, voxel) for `samples`, which are moduli if there is Rician noise."""
        coefficients = np.zeros((fit.basis.rank, len(samples)), np.complex64)
        filled, step = np.flatnonzero(samples.any(axis=1)), max(1, _BLOCK // len(fit.basis.vectors))
        for start in range(0, len(filled), step):
            voxels = filled[start : start + step]
            block = samples[voxels]
            if rician_noise:
                moduli = block.astype(float)
                block = series.from_moduli(fit, points, moduli, rician_noise, self.coils)
            coefficients[:, voxels] = fit.solver @ block.T
            yield Progress("Images", start + len(voxels), len(filled))
        return coefficients


def _place(image: Image) -> tuple[int, ...]:
    head = image.head
    return int(head["set"]), int(head["contrast"]), *head["user_int"][:2].tolist()


def _with_parts_joined(images: list[Image]) -> list[Image]:
    """Return sorted images, with each imaginary one added to its real one."""
    kinds = ismrmrd.IMTYPE_REAL, ismrmrd.IMTYPE_IMAG
    real, imaginary = ([one for one in images if one.head["image_type"] == kind] for kind in kinds)
    if not imaginary:
        return images
    places = [[(_place(one), one.data.shape) for one in part] for part in (real, imaginary)]
    if places[0] != places[1]:
        raise InputError(
            f"A slice's {len(imaginary)} imaginary images do not pair with its {len(real)} real "
            "ones. Send both parts for each τ1 and τ2, or send complex images."
        )
    return [
        replace(one, data=physical_values(one) + 1j * physical_values(other), meta={})
        for one, other in zip(real, imaginary, strict=True)
    ]


def _stacked(images: list[Image], experiment: Experiment) -> tuple[NDArray, NDArray]:
    """Return each image's row of the basis, and the samples (channel and voxel, image)."""
    heads = np.stack([image.head for image in images])
    counters = {name: heads[name].astype(np.intp) for name in ("set", "contrast")}
    counters |= {f"user_{i}": heads["user_int"][:, i].astype(np.intp) for i in (0, 1)}
    for name in experiment.unexplained:
        if np.ptp(counters[name]):
            raise experiment.no_kernel(name)
    points = experiment.points(counters)
    if len(shapes := {image.data.shape for image in images}) > 1 or np.ptp(heads["phase"]):
        raise InputError(
            f"The images of a slice differ in size {sorted(shapes)} or in their counter phase. "
            "Send one series, whose images differ only in τ1 and τ2."
        )
    if len(set(points.tolist())) < _FEWEST_IMAGES:
        raise InputError(
            f"A slice has images at only {len(set(points.tolist()))} different (τ1, τ2), but a "
            f"spectrum needs at least {_FEWEST_IMAGES}. Check their counters set and contrast."
        )
    is_complex = any(np.iscomplexobj(image.data) for image in images)
    samples = np.stack([physical_values(image).ravel() for image in images], axis=1)
    samples = samples.astype(np.complex64 if is_complex else np.float32, copy=False)
    # Masked series mark their background so.
    samples[np.isnan(samples).all(axis=1)] = 0
    if not np.isfinite(samples).all():
        raise InputError(
            "Some voxels are NaN or infinite in only some of the images. Export the series again, "
            "or set those voxels to 0 in every image."
        )
    return points, samples
