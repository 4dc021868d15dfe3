"""Images from the sums along each arm."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData
from gadgets.arm_images import FEW_GAPS, ArmImages, doubts
from gadgets.fingerprints import FingerprintDictionary
from gadgets.singular_images import SingularImages
from gadgets.stream import Message, Progress, Stream, pass_header
from mrdio.text.settings import setting
from recon.noncartesian.normal import combine
from recon.noncartesian.series import Series
from recon.noncartesian.solve import fit_images

_PLAIN_STEPS, _SERIES_STEPS = 30, 200
_DAMPING, _TOLERANCE = np.full((1, 1), 1e-3, np.float32), 1e-3  # For plain images.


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
        images, singular = ArmImages((yield from pass_header(stream))), None
        for message in stream:
            if isinstance(message, FingerprintDictionary):
                singular = SingularImages(
                    images=images,
                    source=message,
                    iterates=self.method == "iterative",
                    steps=self.steps or _SERIES_STEPS,
                    rank=self.rank,
                    smoothing=self.smoothing,
                    mask=self.mask,
                )
            if not isinstance(message, ArmData):
                yield message
            elif singular:
                yield from singular(message)
            else:
                series = images.series(message, None, np.ones(1))
                planes = images.planes((yield from self._plain(series)))
                yield images.magnitude(np.linalg.norm(planes, axis=0) * series.scale, message)

    def _plain(self, series: Series) -> Generator[Message, None, NDArray]:
        """Return (y, x, 1, coil): each coil's image, or one for all if maps must fill gaps."""
        has_centre = series.coverage.centre_width > 0
        can_unfold = self.method == "iterative" and series.coils > 1 and has_centre
        yield from doubts(series, can_unfold=can_unfold)
        if self.method == "direct":
            return series.gridded
        maps = series.maps if series.coverage.gaps > FEW_GAPS and can_unfold else None
        normal = partial(series.toeplitz(), maps=maps)
        gridded = series.gridded if maps is None else combine(series.gridded, maps)
        images = fit_images(normal, gridded, damping=_DAMPING, tolerance=_TOLERANCE)
        steps = self.steps or _PLAIN_STEPS
        for step, image in enumerate(islice(images, steps), start=1):  # noqa: B007
            if step % 10 == 0:
                yield Progress("Gridding", step, steps)
        return image
