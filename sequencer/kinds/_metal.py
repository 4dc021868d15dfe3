"""What the kinds that image near metal share."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from sequencer.bins import Bins
from sequencer.protocol import Protocol, require_time
from sequencer.simulation.implant import Implant, MetalScene


@dataclass(frozen=True, kw_only=True)
class NearMetal(Protocol):
    bins: Bins = field(default_factory=Bins)
    implant: Implant = field(default_factory=Implant)

    def check_bins(self, name: str, echo_spacing: float) -> None:
        """Refuse bins that cannot be played at the `echo_spacing`, in ms, that is called `name`."""
        self.bins.check(self.geometry, self.hardware)
        needed = self.hardware.readout_time(self.geometry) + self.bins.pulse_time()
        require_time(name, echo_spacing, needed, "the readout and a pulse of bins.bandwidth")

    def scene(self) -> MetalScene:
        return MetalScene(self.fine_grid(), self.implant, self.bins, self.hardware.field_strength)


def near_metal_mask(name: str, mask: NDArray) -> dict[str, NDArray]:
    """Return `mask` for a score, unless it is empty, as it is without an implant."""
    return {name: mask} if mask.any() else {}
