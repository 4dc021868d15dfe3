"""The experiments of McGivney et al., IEEE Trans Med Imaging 33:2311 (2014), on simulated heads.

    python benchmarks/mrf_paper.py fisp ../shared/data/mrf-schedules
    python benchmarks/mrf_paper.py bssfp [--thin 4]
    python benchmarks/mrf_paper.py motion [--thin 4]

The grids are those of its Tables I and II. It prints neither its schedules nor its data, so the
schedules here are of the same kind only, and Gaussian noise stands for aliasing, as in its own
simulations. The FISP schedule is from OpenMRF/openmrf-core-matlab (MIT). Times are CPU seconds on
one thread. The exit status is 1 if a bound is missed.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from threadpoolctl import threadpool_limits

from gadgets.schedules import read_flip_angles, read_repetition_times
from recon.fingerprint.compression import compress, energy_ratios, finish
from recon.fingerprint.grid import Grid
from recon.fingerprint.rows import unit_rows
from recon.fingerprint.schedule import Schedule
from recon.fingerprint.search import best_of_blocks, exhaustive_search, fast_search
from recon.fingerprint.signals import SignalModel

SNR = 10  # Of one frame: the signal's root mean square over the noise's.
PAPER = {
    "fisp": {
        "rank": 25,
        "matrix": 256,
        "energy": {1: 0.9023, 2: 0.9543, 5: 0.9990, 10: 1, 25: 1, 50: 1},
        "difference": {"T1": 0.2, "T2": 0.4},
    },
    "bssfp": {
        "rank": 200,
        "matrix": 128,
        "energy": {10: 0.9422, 25: 0.9700, 50: 0.9840, 100: 0.9939, 200: 0.9989},
        "difference": {"T1": 0.6, "T2": 1.8, "off_resonance": 1.1},
    },
}
PAPER_MOTION = {"T1": 0.5, "T2": 2.7}
LEAST_SPEED_UP = {"fisp": 100, "bssfp": 30}
CONTROL_VOXELS = {"fisp": 8192, "bssfp": 1024}  # The full match is timed on these.
MOST_GIGABYTES = 4


def steps(*ranges):
    """Return the values of (first, last, step) ranges."""
    return np.unique(np.concatenate([np.arange(a, b + 1, step, float) for a, b, step in ranges]))


def fisp_experiment(folder):
    flips = np.resize(read_flip_angles(folder / "yun-fa.txt"), 1500)
    tr = np.resize(read_repetition_times(folder / "yun-tr.txt"), 1500)
    t1 = steps((20, 3000, 20), (3000, 5000, 200))
    t2 = steps((10, 300, 5), (300, 500, 50), (500, 900, 200))
    return SignalModel(Schedule.of("fisp", flips, tr, 2, 20)), Grid.of({"T1": t1, "T2": t2})


def bssfp_experiment(frames, thin):
    """Noisy half sines of flip angle with rests between them, and a TR that wanders."""
    rng, frame = np.random.default_rng(0), np.arange(1200)
    lobe = 10 + 50 * np.sin(np.pi * (frame % 300) / 250) + rng.uniform(-5, 5, 1200)
    flips = np.where(frame % 300 < 250, lobe / (1 + frame // 300 % 2), 0)
    wander = gaussian_filter1d(rng.standard_normal(1200), 10)
    tr = np.interp(wander, [wander.min(), wander.max()], [10.5, 14])
    axes = {
        "T1": steps((100, 2000, 20), (2000, 5000, 300))[::thin],
        "T2": steps((20, 100, 5), (100, 200, 10), (300, 1900, 200))[::thin],
        "off_resonance": steps((-250, -190, 20), (-50, 50, 1), (180, 240, 20)),
    }
    return SignalModel(Schedule.of("bssfp", flips[:frames], tr[:frames], None, 20)), Grid.of(axes)


def head(size):
    """Return a mask and its voxels' tissues: white matter, grey matter and fluid, off the grid."""
    rng = np.random.default_rng(1)

    def texture(width):
        field = gaussian_filter(rng.standard_normal((size, size)), width * size)
        return field / field.std()

    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    radius = np.hypot(x / 0.75, y / 0.9)
    kind = (radius + 0.12 * texture(0.03) > 0.7).astype(int)
    kind[np.hypot((abs(x) - 0.12) / 0.08, y / 0.3) < 1] = 2
    tissues = {
        "T1": np.array([680, 1180, 3800])[kind] * np.exp(0.06 * texture(0.04)),
        "T2": np.array([65, 97, 600])[kind] * np.exp(0.06 * texture(0.04)),
        "off_resonance": 20 * y + 10 * x + 4 * texture(0.15),
    }
    return radius < 1, {name: values[radius < 1] for name, values in tissues.items()}


def measured(signals):
    """Return (voxel, frame) signals with a phase for each voxel, and noise."""
    rng = np.random.default_rng(2)
    noise = rng.standard_normal((len(signals), 2 * signals.shape[1]), np.float32).view(np.complex64)
    noise *= float(np.sqrt(np.mean(abs(signals) ** 2) / 2) / SNR)
    return noise + signals * np.exp(2j * np.pi * rng.random((len(signals), 1), np.float32))


def timed(work, *arguments):
    started = time.process_time()
    return work(*arguments), time.process_time() - started


def build(model, grid, rank):
    def signals(atoms):
        return model.signals(grid.values(atoms))

    signals(np.arange(1))  # Compiles the loop.
    dictionary, seconds = timed(finish, compress(signals, grid, model.schedule.frames, rank))
    print(
        f"{len(grid):,} atoms × {dictionary.frames} frames, rank {rank}: built in {seconds:.1f} s"
    )
    return dictionary


def full_match(model, grid, voxels):
    """Return the best uncompressed atoms, and the time of the match without the simulation."""
    simulating = []

    def blocks():
        for atoms in np.array_split(np.arange(len(grid)), -(-len(grid) // 4096)):
            block, seconds = timed(lambda at: unit_rows(model.signals(grid.values(at))), atoms)
            simulating.append(seconds)
            yield block

    best, seconds = timed(best_of_blocks, blocks(), voxels)
    return best, seconds - sum(simulating)


def differences(grid, found, control, name):
    """Return the paper's per cent difference in each voxel, where the control is not 0."""
    ours, theirs = grid.values(found)[name], grid.values(control)[name]
    return 100 * (ours - theirs)[theirs != 0] / theirs[theirs != 0]


def report(what, value, bound, *, at_least=False):
    met = value >= bound if at_least else value <= bound
    print(f"  {what}: {value:.4g} ({'≥' if at_least else '≤'} {bound}){'' if met else '  MISSED'}")
    return met


def compare(model, grid):
    """Yield whether each of the paper's differences, and the speed of the search, is met."""
    sequence = model.schedule.sequence
    paper = PAPER[sequence]
    dictionary = build(model, grid, paper["rank"])
    ratios = energy_ratios(dictionary.singular_values)
    for k, theirs in paper["energy"].items():
        print(f"  e({k}) = {ratios[k - 1]:.4f} (paper {theirs:.4f})")
    voxels = measured(model.signals(head(paper["matrix"])[1]))
    subset = np.random.default_rng(3).permutation(len(voxels))[: CONTROL_VOXELS[sequence]]
    control, full_seconds = full_match(model, grid, voxels[subset])
    full_seconds *= len(voxels) / len(subset)
    print(f"Full match of {len(voxels):,} voxels, from {len(subset)} of them: {full_seconds:.1f} s")
    coefficients, atoms = voxels @ dictionary.basis.conj(), unit_rows(dictionary.atoms)
    del voxels, dictionary
    compressed, seconds = timed(exhaustive_search(atoms), coefficients[subset])
    seconds *= len(coefficients) / len(subset)
    print(f"Compressed match: {seconds:.2f} s, {full_seconds / seconds:.1f} times as fast")
    fast_search(atoms[:1], Grid(grid.axes, grid.cells[:1]))(coefficients[:1])  # Loads its code.
    fast, seconds = timed(lambda: fast_search(atoms, grid)(coefficients))
    print(f"Fast search, with building its index: {seconds:.3f} s")
    yield report("times as fast", full_seconds / seconds, LEAST_SPEED_UP[sequence], at_least=True)
    for method, found in (("compressed", compressed), ("fast", fast[subset])):
        for name, bound in paper["difference"].items():
            mean = np.abs(differences(grid, found, control, name)).mean()
            yield report(f"{method} against full, mean |difference| of {name}, %", mean, bound)


def shaken(signals, mask):
    """Return the signals of a head that turns by up to 10° and shifts by 4 % in frames 1000 on."""
    size, moved = len(mask), signals.copy()
    places = np.argwhere(mask) - (size - 1) / 2
    for frame in range(1000, signals.shape[1]):
        swing = np.sin(2 * np.pi * (frame - 1000) / np.array([80, 130, 55]))
        cos, sin = np.cos(np.deg2rad(10 * swing[0])), np.sin(np.deg2rad(10 * swing[0]))
        source = places @ [[cos, sin], [-sin, cos]] + 0.04 * size * swing[1:] + (size - 1) / 2
        image = np.zeros(mask.shape, signals.dtype)
        image[mask] = signals[:, frame]
        moved[:, frame] = image[tuple(np.rint(source).astype(int).clip(0, size - 1).T)]
    return moved


def motion(thin):
    """Yield whether 200 more frames, with motion, change the maps no more than in the paper."""
    (mask, tissues), found = head(64), {}
    voxels = measured(shaken(bssfp_experiment(1200, thin)[0].signals(tissues), mask))
    for frames in (1000, 1200):
        model, grid = bssfp_experiment(frames, thin)
        dictionary = build(model, grid, PAPER["bssfp"]["rank"])
        coefficients = voxels[:, :frames] @ dictionary.basis.conj()
        found[frames] = exhaustive_search(unit_rows(dictionary.atoms))(coefficients)
        del dictionary
    for name, bound in PAPER_MOTION.items():
        change = differences(grid, found[1200], found[1000], name)
        print(f"{name} with motion against without: mean |difference| {abs(change).mean():.2f} %")
        yield report("size of the mean difference, %", abs(change.mean()), bound)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiment", choices=["fisp", "bssfp", "motion"])
    parser.add_argument("schedules", nargs="?", type=Path, default="../shared/data/mrf-schedules")
    parser.add_argument("--thin", type=int, default=1, help="take every nth T1 and T2 for bSSFP")
    given = parser.parse_args()
    with threadpool_limits(1):
        if given.experiment == "fisp":
            met = list(compare(*fisp_experiment(given.schedules)))
        elif given.experiment == "bssfp":
            met = list(compare(*bssfp_experiment(1000, given.thin)))
        else:
            met = list(motion(given.thin))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    sys.exit(not all([*met, report("peak memory, GB", gigabytes, MOST_GIGABYTES)]))


if __name__ == "__main__":
    main()
