"""ADMM for L + S (Levine et al., Magn Reson Med 79:1495, 2018, eq. 12 and appendix).

    min |Y - D F (L + S)|^2 + J_rank-one(L) + J_wavelet(S) + J_CLEAR(L + S)

With a, b and c the three Z - U, the paper's 2 × 2 update leaves L - S = a - b, and draws L + S
from the guess (a + b + 2c) / 3 to the data with the weight 3 rho / 2. So a step takes one pair
of transforms, and the state is three arrays: the inputs Z + U of the proximal steps.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from recon.rpca import priors
from recon.rpca.lines import DataStep, Lines

_RELAXATION = 1.8
_AVERAGED = 4  # The last estimates, whose mean hides the grids of blocks and wavelets.
_CHUNK_BYTES = 1 << 21  # Slices are treated a few at a time, to stay in the processor's cache.

Map = Callable[[Callable, Iterable], Iterable]


@dataclass(frozen=True, kw_only=True)
class Model:
    """The penalties. Thresholds are lambda / rho, in the units of the images."""

    sparse: float
    local: float
    rho: float
    smooth: float = 0.0  # For the wavelets of L, which the paper leaves free.
    block: int = 8
    rank_one: bool = True
    clear: Literal["phase", "plain", "off"] = "phase"
    bins_together: bool = True


@dataclass(frozen=True, eq=False)
class Estimate:
    """Images (z, bin, y, x, coefficient, coil); S is `whole - low`."""

    low: NDArray
    whole: NDArray
    profiles: NDArray  # (z, bin), of unit length.

    def turned(self, turns: NDArray) -> "Estimate":
        """Return the estimate with each bin multiplied by its entry of `turns`, (bin,)."""
        spread = turns[:, None, None, None, None]
        return Estimate(self.low * spread, self.whole * spread, self.profiles * turns)


def solve(
    lines: Lines,
    model: Model,
    steps: int,
    *,
    start: Estimate | None = None,
    learn_profiles: bool = True,
    seed: int = 0,
    spread: Map = map,
) -> Iterator[Callable[[], Estimate]]:
    """Yield, after each of `steps` steps, a function that gives the estimate until the next one.

    Unless it learns the bin profiles, it keeps those of `start`. `spread` maps a function over
    groups of slices, in threads for instance. The result depends on the other arguments alone.
    """
    state, rng = _State(lines, model, start, learn_profiles), np.random.default_rng(seed)
    del start
    slices, averaged = lines.shape[0], min(_AVERAGED, (steps + 3) // 4)
    count = min(slices, -(-state.change.nbytes // _CHUNK_BYTES))
    chunks = [slice(slices * n // count, slices * (n + 1) // count) for n in range(count)]
    for step in range(steps):
        # Every fourth step repeats the wavelets' shift; the blocks' is random.
        shifts = divmod(step % 4, 2), tuple(rng.integers(model.block, size=2).tolist())
        list(spread(partial(state.apply_priors, shifts=shifts), chunks))
        state.apply_data(1 / averaged if step >= steps - averaged else 0)
        yield state.current if step < steps - 1 else state.final


class _State:
    def __init__(self, lines: Lines, model: Model, start: Estimate | None, learns: bool) -> None:
        self._model, self._learns = model, learns and model.rank_one
        self._data_step = DataStep(lines, model.rho * (1.5 if model.rank_one else 2))
        shares = (0.5, 0.5, 1) if model.rank_one else (0, 1, 1)
        mix = 1 / 3 if model.rank_one else 1 / 2
        self._shares = np.array([*np.multiply(shares, _RELAXATION), mix], np.float32)
        self._inputs = np.zeros((3, *lines.shape), np.complex64)
        self._profiles = np.zeros(lines.shape[:2], np.complex64)
        if start:
            self._inputs[0], self._inputs[2] = start.low, start.whole
            np.subtract(start.whole, start.low, out=self._inputs[1])
            self._profiles[:] = start.profiles
        self._mean = np.zeros(lines.shape, np.complex64)
        # The guess at L + S, which the data step turns into the change that it needs.
        self.change = np.empty(lines.shape, np.complex64)
        self._data_step(self._inputs[2], self.change)

    def apply_priors(self, part: slice, shifts: tuple[tuple[int, int], tuple[int, int]]) -> None:
        from recon.rpca import kernels

        model, (low, sparse, whole) = self._model, self._inputs[:, part]
        inputs, change = tuple(map(_flat, (low, sparse, whole))), _flat(self.change[part])
        kernels.correct(inputs, change, self._shares)
        if self._learns:
            self._profiles[part] = priors.leading_profiles(priors.bin_products(low))
        outputs = (
            priors.rank_one(low, self._profiles[part], model.smooth, shifts[0]),
            priors.shrink_wavelets(sparse, model.sparse, shifts[0]),
            self._clear(whole, shifts[1]),
        )
        kernels.reflect(inputs, tuple(map(_flat, outputs)), self._shares, change)

    def apply_data(self, weight_in_mean: float) -> None:
        self._add_to_mean(weight_in_mean)
        self._data_step(self.change, self.change)
        self._add_to_mean(weight_in_mean)

    def current(self) -> Estimate:
        low = priors.rank_one(self._inputs[0], self._profiles)
        sparse = priors.shrink_wavelets(self._inputs[1], self._model.sparse, (0, 0))
        return Estimate(low, np.add(low, sparse, out=sparse), self._profiles.copy())

    def final(self) -> Estimate:
        return Estimate(
            priors.rank_one(self._inputs[0], self._profiles), self._mean, self._profiles
        )

    def _add_to_mean(self, weight: float) -> None:
        for mean, change in zip(self._mean, self.change, strict=True) if weight else ():
            mean += np.float32(weight) * change

    def _clear(self, images: NDArray, shift: tuple[int, int]) -> NDArray:
        model = self._model
        if model.clear == "off":
            return images.copy()
        return priors.shrink_blocks(
            images,
            model.local,
            shift,
            size=model.block,
            real=model.clear == "phase",
            bins_together=model.bins_together,
        )


def _flat(images: NDArray) -> NDArray:
    return images.reshape(-1).view(np.float32)
