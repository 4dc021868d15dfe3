"""A limb along y: muscles with fat between them, and a bone whose head lies at the centre."""

import numpy as np
from numpy.typing import NDArray

from sequencer.simulation.grid import FineGrid
from sequencer.simulation.phantom import Phantom
from sequencer.simulation.settings import Tissue

_MUSCLE, _FAT, _CORTEX, _MARROW, _FLUID = range(1, 6)
_TISSUES = (
    Tissue(density=(0.7,), t1=(1400,), t2=(35,)),
    Tissue(density=(1.0,), t1=(380,), t2=(110,)),
    Tissue(density=(0.15,), t1=(400,), t2=(20,)),
    Tissue(density=(0.85,), t1=(450,), t2=(90,)),
    Tissue(density=(1.0,), t1=(3000,), t2=(600,)),
)


def limb(grid: FineGrid) -> Phantom:
    z, y, x = grid.positions()
    skin = ((x / 0.45) ** 2 + (y / 0.46) ** 4 + (z / 0.44) ** 6) ** 0.5
    head = np.sqrt((x / 0.23) ** 2 + (y / 0.16) ** 2 + (z / 0.4) ** 2)
    shaft = np.hypot((x - 0.3 * y) / 0.12, z / 0.28) + 9 * (y < 0)
    bone = np.minimum(head, shaft)
    between_muscles = np.sin(17 * x + 2.5 * np.sin(7 * y + 3 * z) + 5 * z) > 0.88
    cyst = np.sqrt(((x + 0.17) / 0.08) ** 2 + ((y + 0.17) / 0.05) ** 2 + (z / 0.2) ** 2) < 1
    layers = [
        (skin >= 1, 0),
        (skin > 0.88, _FAT),
        (bone < 0.82, _MARROW),
        (bone < 1, _CORTEX),
        (cyst, _FLUID),
        (between_muscles, _FAT),
    ]
    regions, tissues = zip(*layers, strict=True)
    labels = np.select(regions, tissues, default=_MUSCLE)
    return Phantom(grid, labels.astype(np.uint8), _TISSUES)


def texture(grid: FineGrid) -> NDArray:
    """Return a fine (z, y, x) factor near 1, as no tissue is flat: flatness flatters a prior."""
    z, y, x = grid.positions()
    fibres = np.sin(83 * x + 19 * y + 11 * z + 3 * np.sin(23 * y))
    mottle = np.sin(61 * y - 17 * z + 2 * np.sin(31 * x)) * np.sin(37 * x + 13 * z)
    return 1 + 0.05 * fibres + 0.08 * mottle
