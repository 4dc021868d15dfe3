"""Seeded random sampling. Nothing here uses NumPy's generators, whose streams may change."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrdio.errors import InputError
from sequencer.shots import Shots

MAX_GRID_POINTS = 1 << 26  # Of the full (τ1, τ2, bin, ky, kz) grid.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def uniform(shape: tuple[int, ...], seed: int, *stream: int) -> NDArray:
    """Return random numbers in (0, 1), fixed for ever by `seed` and `stream`.

    SplitMix64 (Steele, Lea and Flood, 2014). Each `stream` gives independent numbers.
    """
    state = np.array([seed], np.uint64)
    for part in stream:
        state = _mix(state + _GOLDEN) ^ np.uint64(part)
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
    return (((_mix(state + steps * _GOLDEN) >> np.uint64(12)) + 0.5) / 2**52).reshape(shape)


def random_order(
    shape: tuple[int, ...], seed: int, *stream: int, weights: ArrayLike = 1.0
) -> NDArray:
    """Return permutations along the last axis; any prefix is a draw without replacement.

    The chance of coming next is in proportion to `weights`, which are positive; points of
    infinite weight come first.
    """
    waits = -np.log(uniform(shape, seed, *stream)) / np.asarray(weights)
    return np.argsort(waits, axis=-1, kind="stable")


def k_radius(partitions: int, lines: int) -> NDArray:
    """Return each (kz, ky) point's distance from the centre; 1 at the end of either axis."""
    kz, ky = ((np.arange(n) - n // 2) / (n / 2) for n in (partitions, lines))
    return np.hypot(kz[:, None], ky)


def shot_count(full: int, acceleration: float) -> int:
    """Return how many of `full` shots are played."""
    if acceleration > full:
        raise InputError(
            f"An acceleration of {acceleration:g} leaves none of the protocol's {full} shots. "
            "Lower it, or enlarge the grid."
        )
    return round(full / acceleration)


def calibration_centre(shape: tuple[int, ...], width: int) -> NDArray:
    """Return (kz, ky) booleans that mark `width` lines about the centre along each axis."""
    offsets = (np.arange(n) - n // 2 + width // 2 for n in shape)
    return np.outer(*((offset >= 0) & (offset < width) for offset in offsets))


def check_centre(centre: NDArray, acceleration: float) -> None:
    """Refuse an acceleration that leaves too few shots for the calibration `centre`."""
    if shot_count(centre.size, acceleration) < centre.sum():
        raise InputError(
            f"An acceleration of {acceleration:g} leaves fewer shots than the "
            f"{centre.sum()} of the calibration centre. Make it at most "
            f"{math.floor(100 * centre.size / centre.sum()) / 100:g}, or lower calibration."
        )


def random_trains(
    preparations: dict[str, int], echoes: int, density: NDArray, acceleration: float, seed: int
) -> Shots:
    """Return shots that sample preparations, echoes and k at random, no point twice.

    The list is made of rounds. A round plays every preparation once, in random order, so each
    prefix is an even sample, and a higher acceleration gives a prefix of a lower one's list.

    Args:
        preparations: The size of each index that is fixed during a shot, such as "tau1_index".
        echoes: Readouts in a shot. They count "tau2_index", unless that is a preparation.
        density: Relative chance of each (kz, ky) point; 0 for one that is never sampled.
        acceleration: Shots of the full grid over shots played.
        seed: Picks the list.
    """
    kinds, points = math.prod(preparations.values()), np.flatnonzero(density)
    if kinds * echoes * len(points) > MAX_GRID_POINTS:
        raise InputError(
            f"The full grid has {kinds} preparations × {echoes} echoes × {len(points)} lines, "
            f"more than the {MAX_GRID_POINTS} points allowed. Shorten a list or shrink the matrix."
        )
    count = shot_count(kinds * len(points), acceleration)
    rounds, weights = math.ceil(count / kinds), density.ravel()[points]
    draws = np.empty((kinds, rounds, echoes), np.int32)
    for kind in range(kinds):
        order = random_order((echoes, len(points)), seed, 1, kind, weights=weights)
        draws[kind] = points[order[:, :rounds].T]
    played = random_order((rounds, kinds), seed, 0).ravel()[:count]
    kz, ky = np.divmod(draws[played, np.arange(count) // kinds], density.shape[1])
    fixed = np.unravel_index(played[:, None], tuple(preparations.values()))
    indices = {"tau2_index": np.arange(echoes), **dict(zip(preparations, fixed, strict=True))}
    return Shots.build(**indices, ky=ky, kz=kz)


def _mix(state: NDArray) -> NDArray:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
