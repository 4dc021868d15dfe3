"""Tiny problems that compile or load every kernel, so that the first scan need not."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from recon.annihilation.least_squares import warm_up as _echo_trains
from recon.cartesian.sense import sparse_sense
from recon.coils.espirit import espirit_maps
from recon.fingerprint.compression import CompressedDictionary, finish
from recon.fingerprint.grid import Grid
from recon.fingerprint.matching import match
from recon.fingerprint.schedule import SEQUENCES, Schedule
from recon.fingerprint.signals import SignalModel
from recon.noncartesian.series import Series
from recon.noncartesian.singular import Solution, singular_images
from recon.noncartesian.sums import Arm
from recon.rpca.admm import Model, solve
from recon.rpca.lines import Lines
from recon.solvers import last

# Those that the methods import only where they use them.
_LIBRARIES = (
    "finufft",
    *(f"scipy.{name}" for name in ("ndimage", "sparse", "spatial")),
    "skimage.restoration.unwrap",
)


def _spectra() -> None:
    from recon.subspace.newton import solve_rows

    solve_rows(np.eye(2), np.ones((2, 2)), np.ones(2))


def _fingerprints(sequence: str) -> None:
    model = SignalModel(Schedule.of(sequence, [10, 20], 10, 2, 20))
    model.signals({"T1": np.array([500.0, 900]), "T2": np.array([50.0, 90])})


def _matching() -> None:
    grid = Grid.of({"T1": np.array([4.0, 5, 6]), "T2": np.array([1.0, 2, 3])})
    dictionary = CompressedDictionary(grid, np.eye(4), np.ones(4), atoms := _noise(len(grid), 4))
    finish(match(dictionary, atoms))


def _parallel_imaging() -> None:
    kspace, sampled = _noise(2, 1, 8, 8), np.ones((1, 8, 8), bool)
    sampled[:, 0] = False
    last(sparse_sense(kspace, sampled, espirit_maps(kspace, (1, 8, 8), crop=0), noise=0.1), 1)


def _singular_images() -> None:
    rows = np.eye(2, dtype=np.float32)
    arm = Arm(_noise(8, 2).real / 8, rows, readouts=2, frames=None)
    series = Series([arm], _noise(1, 16), (4, 4), np.ones(2))
    equations = series.equations(np.ones((4, 4, 1, 1), np.complex64), None)
    start = Solution(equations.gridded)
    finish(
        singular_images(equations, start, covariance=rows, visits=2, noise=1, smoothing=1, steps=1)
    )


def _noise(*shape: int) -> NDArray:
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view("F")[..., 0]


def _rpca() -> None:
    sampled = np.ones((2, 2, 8), bool)
    rhs = np.ones((sampled.size, 8, 1, 2), np.complex64)
    lines = Lines(sampled, np.ones((sampled.size, 1, 1)), rhs)
    last(solve(lines, Model(sparse=0.1, local=0.1, rho=0.1), 1))


WARM_UPS: list[Callable[[], object]] = [
    *(partial(import_module, name) for name in _LIBRARIES),
    _spectra,
    _echo_trains,
    *(partial(_fingerprints, sequence) for sequence in SEQUENCES),
    _matching,
    _parallel_imaging,
    _singular_images,
    _rpca,
]
