"""Background field removal."""

from dataclasses import dataclass, replace

from gadgets.phase_volume import FieldVolume
from gadgets.stream import Resolved, Stream
from mrdio.text.settings import setting
from recon.qsm.vsharp import remove_background


@dataclass(frozen=True, kw_only=True)
class Vsharp:
    """Remove the field of sources outside the mask by V-SHARP. The mask loses its outer voxels."""

    radius: float | None = setting(
        None, "Largest sphere; auto is a sixth of the mask's depth", unit="mm", minimum=1e-3
    )
    threshold: float = setting(
        0.02, "Least gain that is undone; higher flattens the map", minimum=1e-4, maximum=1
    )

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            yield from self._local(message) if isinstance(message, FieldVolume) else [message]

    def _local(self, total: FieldVolume) -> Stream:
        field, mask, radius = remove_background(
            total.field, total.mask, total.stack.voxel, radius=self.radius, threshold=self.threshold
        )
        yield Resolved("radius", radius)
        yield from total.stack.images("local_field", "ppm", field)
        yield replace(total, field=field, mask=mask, trust=total.trust * mask)
