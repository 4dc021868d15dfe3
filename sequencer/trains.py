"""Echo trains that run from the centre of k-space outwards."""

import math

import numpy as np
from numpy.typing import NDArray

from sequencer.shots import Shots


def radial_trains(sampled: NDArray, length: int) -> Shots:
    """Return the points of `sampled`, (bin, kz, ky), as trains of one bin and `length` echoes.

    Echo n of a bin's trains reads its nth ring of k-space, so decay along the train acts as a
    smooth radial filter, and each train keeps to one bearing. Trains end early where points run
    out. The list is made of rounds, which each play one train of every bin, even bins first.
    """
    bins, partitions, lines = sampled.shape
    rounds = math.ceil(sampled.sum(axis=(1, 2)).max() / length)
    # Whole numbers in proportion to kz / partitions and ky / lines, so that ties are exact.
    kz, ky = np.indices((partitions, lines)).reshape(2, -1)
    up, along = (kz - partitions // 2) * lines, (ky - lines // 2) * partitions
    radius, bearing = up**2 + along**2, np.round(np.arctan2(up, along), 9)
    order = np.r_[0:bins:2, 1:bins:2]
    points = np.full((rounds, bins, length), -1)
    for place, mask in enumerate(sampled[order]):
        own = np.flatnonzero(mask)
        own = own[np.argsort(radius[own], kind="stable")]
        echo, train = np.divmod(np.arange(len(own)), rounds)
        points[train, place, echo] = own[np.lexsort((bearing[own], echo))]
    points, owners = points.reshape(-1, length), np.tile(order, rounds)
    played = points[:, 0] >= 0
    kz, ky = np.divmod(points[played], lines)  # A skipped echo gets kz = -1.
    return Shots.build(bin=owners[played, None], ky=ky, kz=kz)
