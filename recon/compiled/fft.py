"""The FFT inside compiled loops, where SciPy's cannot be called: eight columns at once.

It is neither centred nor scaled. Any length will do, but large prime factors are slow.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import PAIRS, aligned, load, load_part, store, store_part, times_i


class Plan(NamedTuple):
    roots: NDArray  # Of unity. They set the length and the direction.
    radices: NDArray  # The length's factors, one for each pass.
    places: NDArray  # The row in which each entry of the result is left.


@cache
def plans(size: int) -> tuple[Plan, Plan]:
    """Return the plans for the transform to k-space and for the way back."""
    radices, left = [], size
    for radix in (4, 2, *range(3, size + 1, 2)):
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    places = np.arange(size).reshape(radices).T.ravel()
    roots = np.exp(-2j * np.pi / size * np.arange(size)).astype(np.complex64)
    factors = np.array(radices, np.int64)
    return Plan(roots, factors, places), Plan(roots.conj(), factors, places)


@inner
def workspace(size: int) -> NDArray:
    """Return (row, lane) room for a transform. The rows past `size` are the transform's own."""
    return aligned(2 * size * PAIRS).reshape(2 * size, PAIRS)


@inner
def transform(work: NDArray, plan: Plan) -> None:
    """Transform the columns of a workspace in place, which keeps it in the first-level cache.

    Entry k is left in the row `plan.places[k]` (decimation in frequency).
    """
    span = len(plan.roots)
    for radix in plan.radices:
        span //= radix
        if radix == 4:
            _pass_of_four(work, plan.roots, span)
        elif radix == 2:
            _pass_of_two(work, plan.roots, span)
        else:
            _pass(work, plan.roots, span, radix)


@compiled
def transform_columns(values: NDArray, plan: Plan, origin: int, out: NDArray) -> None:
    """Transform along the middle of three axes, whose index `origin` stands for 0 in both domains.

    `out` may be `values`.
    """
    size, work = len(plan.roots), workspace(len(plan.roots))
    for plane in range(len(values)):
        for column in range(0, values.shape[2], PAIRS):
            for n in range(size):
                row = n + origin - size * (n + origin >= size)
                store(work, (n, 0), load_part(values, (plane, row, column)))
            transform(work, plan)
            for n in range(size):
                row = n + origin - size * (n + origin >= size)
                store_part(out, (plane, row, column), load(work, (plan.places[n], 0)))


@inner
def _pass_of_four(work: NDArray, roots: NDArray, span: int) -> None:
    sign, blocks = roots[len(roots) // 4].imag, len(roots) // (4 * span)
    for p in range(span):
        w1, w2, w3 = roots[p * blocks], roots[2 * p * blocks], roots[3 * p * blocks]
        for block in range(blocks):
            n = 4 * span * block + p
            a, b = load(work, (n, 0)), load(work, (n + span, 0))
            c, d = load(work, (n + 2 * span, 0)), load(work, (n + 3 * span, 0))
            even, odd, across, turned = a + c, b + d, a - c, sign * times_i(b - d)
            a, b, c, d = even + odd, across + turned, even - odd, across - turned
            if p:
                b, c, d = w1 * b, w2 * c, w3 * d
            store(work, (n, 0), a)
            store(work, (n + span, 0), b)
            store(work, (n + 2 * span, 0), c)
            store(work, (n + 3 * span, 0), d)


@inner
def _pass_of_two(work: NDArray, roots: NDArray, span: int) -> None:
    blocks = len(roots) // (2 * span)
    for p in range(span):
        root = roots[p * blocks]
        for block in range(blocks):
            n = 2 * span * block + p
            a, b = load(work, (n, 0)), load(work, (n + span, 0))
            store(work, (n, 0), a + b)
            store(work, (n + span, 0), root * (a - b))


@inner
def _pass(work: NDArray, roots: NDArray, span: int, radix: int) -> None:
    size, blocks = len(roots), len(roots) // (radix * span)
    for block in range(blocks):
        for p in range(span):
            n = radix * span * block + p
            for j in range(radix):
                store(work, (size + j, 0), load(work, (n + j * span, 0)))
            for k in range(radix):
                summed, power = load(work, (size, 0)), 0
                for j in range(1, radix):
                    power += k - radix * (power + k >= radix)
                    summed += roots[power * blocks * span] * load(work, (size + j, 0))
                store(work, (n + k * span, 0), roots[k * p * blocks] * summed)
