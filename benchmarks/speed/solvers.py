"""Inversions and matching, each beside a peer that solves the same problem, on one thread."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from benchmarks import mrf_paper
from benchmarks.relaxometry_paper import model
from benchmarks.speed.measuring import Bench, Line, Time, on_one_thread, race
from gadgets import load_chain, run_chain
from gadgets.subspace import SignedCoefficients
from mrdio.recording import read_recording
from recon.fingerprint.compression import compress, finish
from recon.fingerprint.rows import unit_rows
from recon.fingerprint.search import fast_search
from recon.relaxometry import invert
from recon.subspace.groups import Groups
from recon.subspace.voxels import Inverter

LOOPED_VOXELS = 60  # Given to nnls; its time is scaled up.
FULLY_MATCHED_VOXELS = 8192  # Likewise.
INVERSIONS = 5  # Turns for each side, so that both meet the machine's quick and slow spells.


def inversion(bench: Bench) -> Iterator[Line]:
    """Model 3 of Basser et al. The peer's time depends on alpha, and so on the noise."""
    return (_inversion(decibels, bench.repeats) for decibels in (35, 60))


def _inversion(decibels: int, repeats: int) -> Line:
    from flintpy.flintpy import Flint, FlintSignal

    axes, ends = [np.geomspace(1, 4000, 30), 0.25 * np.arange(1, 4001)], (10, 1000)
    grid = np.geomspace(*ends, 64)
    recovery, decay = 1 - np.exp(-np.outer(axes[0], 1 / grid)), np.exp(-np.outer(axes[1], 1 / grid))
    clean = recovery @ model(3, grid) @ decay.T
    noise = np.sqrt(np.mean(clean**2) / 10 ** (decibels / 10))
    data = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    solve = partial(invert, data, axes, ["sr", "t2"], grids=[grid, grid])
    found = solve()

    def flint() -> NDArray:
        signal = FlintSignal.load_from_data(data, *axes)
        solver = Flint(signal, (64, 64), "T1SRT2", found.alpha, ends, ends)
        solver.solve_flint()
        return solver.ss

    def cost(spectrum: NDArray) -> float:
        return np.sum((recovery @ spectrum @ decay.T - data) ** 2) + found.alpha * np.sum(
            spectrum**2
        )

    ours = theirs = Time(None, np.inf)
    for _ in range(max(repeats, INVERSIONS)):
        found, spent = on_one_thread(partial(solve, alpha=found.alpha))
        spectrum, peer = on_one_thread(flint, 1)
        ours, theirs = min(ours, spent), min(theirs, peer)
    share = cost(found.amplitudes) / cost(spectrum)
    work = f"One inversion, 30 × 4,000 to 64 × 64, {decibels} dB"
    accuracy = f"cost {share:.6f} of the peer's"
    return race(work, ours, "flintpy-nmr", theirs, 20, accuracy, share <= 1)


def spectra(bench: Bench) -> Iterator[Line]:
    scan = read_recording(bench.shared / "scans/relaxometry.h5")
    results = run_chain(load_chain("relaxometry"), scan)
    signal = next(one for one in results if isinstance(one, SignedCoefficients))
    grids = [axis.grid(32) for axis in signal.basis.axes]
    voxels = signal.data[:, signal.mask].T.astype(float)
    inverter = Inverter.build(signal.basis, signal.covariance, grids, inversion_factor=2.0)
    inverter = inverter.guided(Groups.alike(voxels))
    data = voxels @ inverter.weights.T
    alphas, cells = inverter.alphas(data, "auto"), len(inverter.prior)
    some = np.linspace(0, len(data) - 1, LOOPED_VOXELS).astype(int)

    def with_nnls(voxel: int) -> NDArray:
        ridge = np.sqrt(alphas[voxel]) * np.eye(cells)
        system = np.vstack([inverter.kernel * inverter.prior, ridge])
        return inverter.prior * nnls(system, np.r_[data[voxel], np.zeros(cells)])[0]

    found, ours = on_one_thread(lambda: inverter.solve(data, alphas))
    looped, theirs = on_one_thread(lambda: [*map(with_nnls, some)], 1, len(data) / len(some))
    costs = [
        inverter.misfits(data[some], one) + alphas[some] * np.sum((one / inverter.prior) ** 2, 1)
        for one in (found[some], np.array(looped))
    ]
    share = np.max(costs[0] / costs[1])
    work, accuracy = f"Spectra of {len(data):,} voxels", f"cost at most {share:.6f} of the peer's"
    yield race(work, ours, "`nnls` loop", theirs, 20, accuracy, share < 1.001)


def matching(bench: Bench) -> Iterator[Line]:
    """The FISP experiment of McGivney et al. Our time includes building the search's index."""
    signals, grid = mrf_paper.fisp_experiment(bench.shared / "data/mrf-schedules")
    paper, frames = mrf_paper.PAPER["fisp"], signals.schedule.frames
    steps = compress(lambda atoms: signals.signals(grid.values(atoms)), grid, frames, paper["rank"])
    dictionary = finish(steps)
    voxels = mrf_paper.measured(signals.signals(mrf_paper.head(paper["matrix"])[1]))
    some = np.random.default_rng(3).permutation(len(voxels))[:FULLY_MATCHED_VOXELS]
    with threadpool_limits(1):
        control, seconds = mrf_paper.full_match(signals, grid, voxels[some])
    coefficients, atoms = voxels @ dictionary.basis.conj(), unit_rows(dictionary.atoms)
    found, ours = on_one_thread(lambda: fast_search(atoms, grid)(coefficients))
    differences = {
        name: np.abs(mrf_paper.differences(grid, found[some], control, name)).mean()
        for name in paper["difference"]
    }
    is_accurate = all(differences[name] <= most for name, most in paper["difference"].items())
    accuracy = "T1 and T2 differ by {T1:.2f} % and {T2:.2f} %".format(**differences)
    work, theirs = (
        f"FISP match, {len(voxels):,} voxels",
        Time(None, seconds * len(voxels) / len(some)),
    )
    yield race(work, ours, "full match by BLAS", theirs, 300, accuracy, is_accurate)
