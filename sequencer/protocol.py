"""The base of every kind of protocol: the settings that all share, and what each kind supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields

from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header, Tree, UserValue
from mrdio.shot_columns import COUNTERS
from mrdio.text.settings import setting
from sequencer.axis import Axis
from sequencer.geometry import Geometry
from sequencer.hardware import GAMMA, Hardware
from sequencer.scores import Score, Volumes
from sequencer.shots import Shots
from sequencer.simulation.coils import coil_maps
from sequencer.simulation.grid import FineGrid
from sequencer.simulation.phantom import Phantom
from sequencer.simulation.settings import Simulation, Tissue

# Gives the noise-free samples of some shots, (readout, coil, sample), on the scale of a unitary
# transform of the reconstruction's grid. It sees only its argument, as shots come in any order.
Signal = Callable[[Shots], NDArray]

_needs = ContextVar[dict[str, float] | None]("needs", default=None)


@dataclass(frozen=True, kw_only=True)
class Protocol(ABC):
    """A scan's settings. A kind is a frozen subclass, named `KIND` in a module of `kinds`.

    Its fields are the keys of its TOML files. A list that may come from a file is an `Axis`, so
    that the resolved protocol stands alone. `check` must be quick; the other methods do the work.
    """

    description: str = ""
    chain: str | None = setting(None, "The chain that reconstructs it; else named as the kind")
    acceleration: float = setting(1.0, "Shots of the full grid over shots played", minimum=1)
    seed: int = setting(0, "Picks the random shot list", minimum=0, maximum=2**53)
    noise_scans: int = setting(16, "Readouts without signal, first", minimum=0, maximum=1024)
    geometry: Geometry = field(default_factory=Geometry)
    hardware: Hardware = field(default_factory=Hardware)
    simulation: Simulation = field(default_factory=Simulation)

    def __post_init__(self) -> None:
        for name in (entry.name for entry in fields(self)):
            if isinstance(axis := getattr(self, name), Axis):
                object.__setattr__(self, name, axis.resolved(name))
        self.check()

    @property
    def kind(self) -> str:
        return type(self).__module__.split(".")[2]

    @abstractmethod
    def check(self) -> None:
        """Raise `InputError` if the settings cannot be played."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Return the size of each index of `COUNTERS` that the kind uses."""

    @abstractmethod
    def shot_time(self) -> float:
        """Return the ms from the start of one shot to the start of the next."""

    @abstractmethod
    def shots(self) -> Shots:
        """Return the shot list for `acceleration` and `seed`."""

    @abstractmethod
    def header(self) -> Header:
        """Return the scan's MRD header, made with `build_header`."""

    @abstractmethod
    def signal(self) -> Signal:
        """Draw the phantom, and return what the simulated scanner measures of it."""

    @abstractmethod
    def score(self, volume: Volumes) -> list[Score]:
        """Compare the chain's images with the phantom."""

    def trajectory(self) -> NDArray | None:
        """Return (ky, sample, dimension) if "ky" counts arms; ±0.5 is the edge of k-space."""
        return None

    def scan_time(self, shots: Shots) -> float:
        """Return the seconds that `shots` take. Echoes skipped inside a train save none."""
        return len(shots) * self.shot_time() / 1000

    def fine_grid(self) -> FineGrid:
        return FineGrid(self.geometry, self.simulation.fineness)

    def coils(self) -> NDArray:
        """Return the simulated sensitivities, (coil, z, y, x), on the fine grid."""
        return coil_maps(self.fine_grid(), self.simulation)

    def phantom(self, tissues: Sequence[Tissue]) -> Phantom:
        """Return the vial phantom with the protocol's own tissues, or else with `tissues`."""
        return Phantom.vials(self.fine_grid(), self.simulation.tissue or tissues)

    def build_header(
        self,
        sequence: Tree,
        user: Mapping[str, UserValue | Sequence] | None = None,
        trajectory: str = "cartesian",
    ) -> Header:
        """Return a header with `sequence` as its sequenceParameters, in the schema's order."""
        geometry, tesla = self.geometry, self.hardware.field_strength
        encoding = {
            "encodedSpace": _space(geometry, geometry.readout_oversampling),
            "reconSpace": _space(geometry, 1),
            "encodingLimits": _limits(self.sizes()),
            "trajectory": trajectory,
        }
        tree = {
            "acquisitionSystemInformation": {"systemFieldStrength_T": tesla},
            "experimentalConditions": {"H1resonanceFrequency_Hz": round(GAMMA * tesla)},
            "encoding": encoding,
            "sequenceParameters": sequence,
        }
        return Header.build(tree, {"chain": self.chain or self.kind, **(user or {})})


@contextmanager
def times_unchecked() -> Iterator[dict[str, float]]:
    """Have `require_time` only note, by name, the ms that are needed.

    A caller with further limits can then name the value that really is legal, at the first try.
    """
    needs: dict[str, float] = {}
    token = _needs.set(needs)
    try:
        yield needs
    finally:
        _needs.reset(token)


def require_time(name: str, value: float, needed: float, cause: str) -> None:
    """Refuse a time, in ms, that is shorter than what must fit into it."""
    if (needs := _needs.get()) is not None:
        needs[name] = max(needed, needs.get(name, 0))
    elif value < needed:
        raise InputError(
            f"The protocol's {name} is {value:g} ms, too short for {cause}. "
            f"Make it at least {needed * 1.0005:.4g} ms."
        )


def _space(geometry: Geometry, oversampling: int) -> Tree:
    return {
        name: {"x": x * oversampling, "y": y, "z": z}
        for name, (x, y, z) in (("matrixSize", geometry.matrix), ("fieldOfView_mm", geometry.fov))
    }


def _limits(sizes: Mapping[str, int]) -> Tree:
    in_schema_order = ("ky", "kz", "tau2_index", "bin", "tau1_index")
    return {
        COUNTERS[name].replace("_encode_", "_encoding_"): {
            "minimum": 0,
            "maximum": sizes[name] - 1,
            "center": sizes[name] // 2 if name in ("ky", "kz") else 0,
        }
        for name in in_schema_order
        if name in sizes
    }
