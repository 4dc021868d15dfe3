"""The part of a protocol that only the simulated scanner reads."""

from dataclasses import MISSING, dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.text.settings import setting

MAX_TISSUES = 13


@dataclass(frozen=True, kw_only=True)
class Tissue:
    """Pools of water that do not exchange. Each list has a value for each pool, or one for all."""

    density: tuple[float, ...] = setting((1.0,), "Proton density", minimum=1e-6, maximum=100)
    t1: tuple[float, ...] = setting(MISSING, "T1", unit="ms", minimum=1e-3, maximum=1e6)
    t2: tuple[float, ...] = setting(MISSING, "T2", unit="ms", minimum=1e-3, maximum=1e6)
    diffusivity: tuple[float, ...] = setting((1e-3,), "D", unit="mm²/s", minimum=1e-9, maximum=1)

    def __post_init__(self) -> None:
        counts = [len(values) for values in (self.density, self.t1, self.t2, self.diffusivity)]
        if not (set(counts) <= {1, max(counts)} and 1 <= max(counts) <= 16):
            raise InputError(
                f"A tissue's density, t1, t2 and diffusivity have {counts} values. "
                "Give each one value, or one for each of at most 16 pools."
            )

    def pools(self) -> NDArray:
        """Return (4, pool): density, T1, T2 and diffusivity."""
        return np.array(np.broadcast_arrays(self.density, self.t1, self.t2, self.diffusivity))


@dataclass(frozen=True, kw_only=True)
class Simulation:
    coils: int = setting(4, "Receive coils", minimum=1, maximum=64)
    snr: float = setting(
        200.0, "Of unit density, fully relaxed, in one fully sampled image", minimum=1e-3
    )
    noise_correlation: float = setting(0.3, "Between neighbouring coils", minimum=0, maximum=0.95)
    fineness: int = setting(3, "Phantom points for each voxel, on an axis", minimum=1, maximum=8)
    tissue: tuple[Tissue, ...] = setting((), "The body, then each vial; else the kind's own")

    def __post_init__(self) -> None:
        if len(self.tissue) > MAX_TISSUES:
            raise InputError(
                f"The phantom has {len(self.tissue)} tissues. Give at most {MAX_TISSUES}."
            )
