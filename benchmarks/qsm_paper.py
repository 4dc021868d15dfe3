"""Reproduce the QSM comparison of Bilgic et al. (2013), and measure the qsm chain.

Usage: python -m benchmarks.qsm_paper [paper] [speed] [scans] [brain]; by default all four.
"""

import sys
import time
from itertools import islice

import numpy as np
from scipy import fft

from recon.qsm.dipole import Dipole, closed_form, iterative, total_variation
from recon.qsm.grid import Grid
from recon.qsm.lcurve import l_curve
from recon.solvers import last
from tests.qsm_scans import brain, compartments, convolved, run, spheres

AXIAL = (1, 0, 0)


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def paper(size=128):
    """Three compartments, noise of a hundredth of the peak field, and the λ of least error."""
    tissue = compartments((size,) * 3)
    chi, inside = np.array([0, -0.025, 0.025, 0.005, 0.025])[tissue], tissue > 0
    clean = convolved(chi)
    noise = np.random.default_rng(0).standard_normal(chi.shape) * np.abs(clean).max() / 100
    field, model = (clean + noise).astype(np.float32), Dipole(Grid(chi.shape, (1, 1, 1)), AXIAL)
    share = np.linalg.norm(noise[inside]) / np.linalg.norm(clean[inside])
    print(f"Three compartments, {size}³. Noise in the field: {share:.1%} (paper 5.9%)")

    def error(found):
        return np.std((found - chi)[inside]) / np.linalg.norm(chi[inside]) * inside.sum() ** 0.5

    weights = np.geomspace(1e-5, 1e-2, 13).tolist()
    best = min(weights, key=lambda weight: error(closed_form(field, model, weight)))
    exact, seconds = timed(lambda: closed_form(field, model, best))
    print(f"  closed form, best λ {best:.2g}: {error(exact):.1%} (paper 17.4%), {seconds:.2f} s")
    estimates, spent = iterative(field, model, best), 0
    for steps in (100, 200, 300):
        found, seconds = timed(lambda: last(islice(estimates, 100)))
        spent, gap = spent + seconds, np.linalg.norm(found - exact) / np.linalg.norm(exact)
        print(f"  CG, {steps} steps: {error(found):.1%}, {spent:.0f} s, {gap:.2%} from closed form")
    chosen = l_curve(field, model).least_error()
    print(f"  closed form, auto λ {chosen:.2g}: {error(closed_form(field, model, chosen)):.1%}")
    trust = np.ones_like(field)
    found, seconds = timed(lambda: last(total_variation(field, trust, model, chosen), 30))
    print(f"  total variation, auto: {error(found):.1%}, {seconds:.0f} s")


def speed(size=256):
    """The inversion, kernels included, beside a real FFT pair: the least of five runs each."""
    field = np.random.default_rng(0).standard_normal((size,) * 3, np.float32)
    tasks = (
        lambda: closed_form(field, Dipole(Grid(field.shape, (2, 1, 1)), (0.87, 0.5, 0)), 0.01),
        lambda: fft.irfftn(fft.rfftn(field), field.shape),
    )
    ours, pair = np.min([[timed(task)[1] for task in tasks] for _ in range(5)], axis=0)
    print(f"{size}³: closed form {ours:.2f} s, FFT pair {pair:.2f} s, ratio {ours / pair:.2f}")


def scans(count=12):
    """Random objects, sizes, voxels, echoes, coils, noise and backgrounds, from k-space."""
    print("Worst region in ppm, by total variation and by the closed form")
    for seed in range(count):
        rng = np.random.default_rng(seed)
        voxel = rng.choice([0.5, 1, 2]) * np.array([rng.choice([1, 1.5, 2]), 1, 1])
        shape = np.round(rng.uniform(48, 66, 3) * voxel[2] / voxel).astype(int).tolist()
        tilt, background, snr = 30 * (seed % 2), rng.uniform(0.3, 4), rng.choice([25, 50, 100])
        times = np.cumsum(rng.uniform(3, 8, rng.integers(2, 6))).round(1).tolist()
        subject = spheres(tuple(shape), voxel, tilt=tilt, seed=seed, background=background)
        scan = subject.kspace_scan(times, coils=rng.integers(1, 5), snr=snr, seed=seed)
        (found, report), (l2, _) = run(scan), run(scan, {"dipole.method": "l2"})
        print(
            f"  {subject.worst_region(found):.3f} {subject.worst_region(l2):.3f}  {shape} of "
            f"{voxel} mm, tilt {tilt}, TE {times}, SNR {snr}, background {background:.1f} ppm, "
            f"λ {report.settings['dipole']['weight']:.2g}",
            *report.warnings,
        )


def textured_brain():
    """The error of the whole chain on a brain with model error, for each way to choose λ."""
    subject = brain((96, 96, 96))
    scan = subject.kspace_scan((5, 12, 19, 26), snr=40)
    closed = [{"criterion": "error"}, {"criterion": "curvature"}]
    closed += [{"weight": weight} for weight in (0.005, 0.04, 0.1, 0.2, 0.5)]
    print("Textured brain, 96³ of 1 mm")
    for choice in [{"method": "tv"}, *({"method": "l2", **more} for more in closed)]:
        found, report = run(scan, {f"dipole.{key}": value for key, value in choice.items()})
        print(
            f"  {choice}: λ {report.settings['dipole']['weight']:.2g}, error "
            f"{subject.error(found):.0%}, nuclei {subject.worst_region(found):.3f} ppm"
        )


if __name__ == "__main__":
    parts = {"paper": paper, "speed": speed, "scans": scans, "brain": textured_brain}
    for name in sys.argv[1:] or parts:
        parts[name]()
