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

from recon.cores import even_parts
from recon.rpca import priors
from recon.rpca.estimate import Estimate
from recon.rpca.lines import DataStep, Lines, apply_along, resampling

_RELAXATION = 1.8
_AVERAGED = 4  # The last estimates, whose mean hides the grids of blocks and wavelets.
_CHUNK_BYTES = 1 << 20  # Slices are treated a few at a time, to stay in the processor's cache.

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

    `start` may be coarser along y. Unless the solver learns the bin profiles, it keeps those of
    `start`. `spread` maps a function over groups of slices and over bins, in threads for instance.
    The result depends on the other arguments alone.
    """
    state, rng = _State(lines, model, learn_profiles), np.random.default_rng(seed)
    (slices, bins), averaged = lines.shape[:2], min(_AVERAGED, (steps + 3) // 4)
    chunks = even_parts(slices, max(1, _CHUNK_BYTES // state.change[0].nbytes))
    if start:
        list(spread(partial(state.start_from, start), chunks))
    list(spread(state.apply_data, range(bins)))
    for step in range(steps):
        # Every fourth step repeats the wavelets' shift; the blocks' is random.
        shifts = divmod(step % 4, 2), tuple(rng.integers(model.block, size=2).tolist())
        list(spread(partial(state.apply_priors, shifts=shifts), chunks))
        list(spread(partial(state.apply_data, is_averaged=step >= steps - averaged), range(bins)))
        if step < steps - 1:
            yield state.current
    state.total *= np.float32(1 / averaged)
    yield state.final


class _State:
    def __init__(self, lines: Lines, model: Model, learns: bool) -> None:
        self._model, self._learns = model, learns and model.rank_one
        self._data_step = DataStep(lines, model.rho * (1.5 if model.rank_one else 2))
        shares = (0.5, 0.5, 1) if model.rank_one else (0, 1, 1)
        mix = 1 / 3 if model.rank_one else 1 / 2
        self._shares = np.array([*np.multiply(shares, _RELAXATION), mix], np.float32)
        self._inputs = np.zeros((3, *lines.shape), np.complex64)
        self._profiles = np.zeros(lines.shape[:2], np.complex64)
        self.total = np.zeros(lines.shape, np.complex64)  # Of the last estimates of L + S.
        # The guess at L + S, which the data step turns into the change that it needs.
        self.change = np.zeros(lines.shape, np.complex64)

    def start_from(self, start: Estimate, part: slice) -> None:
        (low, sparse, whole), profiles = self._inputs[:, part], start.profiles[part]
        widening = resampling(start.whole.shape[2], whole.shape[2])
        shared = apply_along(widening, start.shared[part], 2)
        self._profiles[part] = profiles
        np.multiply(profiles[..., None, None, None, None], shared, out=low)
        self.change[part] = whole[:] = apply_along(widening, start.whole[part], 2)
        np.subtract(whole, low, out=sparse)

    def apply_priors(self, part: slice, shifts: tuple[tuple[int, int], tuple[int, int]]) -> None:
        from recon.rpca import kernels

        model, (low, sparse, whole), change = self._model, self._inputs[:, part], self.change[part]
        kernels.correct((_flat(low), _flat(sparse), _flat(whole)), _flat(change), self._shares)
        if self._learns:
            self._profiles[part] = priors.leading_profiles(priors.bin_products(low))
        shared = priors.shared_image(low, self._profiles[part])
        shared = priors.shrink_wavelets(shared, model.smooth, shifts[0])
        self._clear(whole, shifts[1], change)
        shared = shared.reshape(len(shared), -1)
        kernels.reflect(
            tuple(map(priors.as_planes, (low, sparse, whole))),
            self._profiles[part],
            (shared.view(np.float32), (1j * shared).view(np.float32)),
            (*shifts[0], np.float32(model.sparse)),
            self._shares,
            priors.as_planes(change),
        )

    def apply_data(self, index: int, *, is_averaged: bool = False) -> None:
        if is_averaged:
            self.total[:, index] += self.change[:, index]
        self._data_step(self.change, index)
        if is_averaged:
            self.total[:, index] += self.change[:, index]

    def current(self) -> Estimate:
        found = self._with_low(priors.shrink_wavelets(self._inputs[1], self._model.sparse, (0, 0)))
        for z, sparse in enumerate(found.whole):
            sparse += found.low(z)
        return found

    def final(self) -> Estimate:
        return self._with_low(self.total)

    def _with_low(self, whole: NDArray) -> Estimate:
        shared = priors.shared_image(self._inputs[0], self._profiles)
        return Estimate(whole, shared, self._profiles.copy())

    def _clear(self, images: NDArray, shift: tuple[int, int], out: NDArray) -> None:
        model = self._model
        if model.clear == "off":
            out[:] = images
            return
        priors.shrink_blocks(
            images,
            model.local,
            shift,
            out=out,
            size=model.block,
            real=model.clear == "phase",
            bins_together=model.bins_together,
        )


def _flat(images: NDArray) -> NDArray:
    return images.reshape(-1).view(np.float32)
