"""The simulations of Basser et al. (US 10,613,176): completion beside its control, the direct fit.

    python benchmarks/relaxometry_paper.py [--trials N] [--figure FILE.png]

Prints Markdown tables of medians over the trials, each with new noise and a new random subset.
"""

import argparse

import numpy as np

from recon.relaxometry import invert
from recon.relaxometry.completion import complete, completion_weight
from recon.relaxometry.compression import compress, tolerance_for_noise
from recon.relaxometry.kernels import kernel_matrix
from recon.relaxometry.peaks import find_peaks
from recon.relaxometry.tikhonov import solve_tikhonov
from recon.solvers import last

METHODS = ("completion", "direct", "unweighted")
CASES = ((1, 30), (1, 15), (2, 30), (2, 20), (3, 35))  # (model, dB) of the patent's Figs. 4 to 8.
UREA_WATER = ((0.189, 618, 30.9), (0.811, 614, 156))  # (fraction, T1, T2), paragraph 0209.


def model(number, grid):
    """Section 5's densities, in ms. The widths in models 2 and 3, which it omits, are ours."""
    t1, t2 = np.meshgrid(grid, grid, indexing="ij")

    def gaussian(centre, along, across):
        x, y = t1 - centre[0], t2 - centre[1]
        cells = np.exp(-((x + y) ** 2) / (4 * along**2) - (x - y) ** 2 / (4 * across**2)) * t1 * t2
        return cells / cells.sum()

    ridge = gaussian((100, 100), 10 * np.sqrt(7), 10)
    return {
        1: gaussian((100, 100), 20, 20),
        2: ridge,
        3: (ridge + gaussian((50, 400), 10, 10)) / 2,
    }[number]


def unweighted(data, axes, kernels, grids, noise, alpha):
    """Eq. 37 to the letter: the plain nuclear norm, inverted with the full data's alpha."""
    indices = np.nonzero(np.isfinite(data))
    values = data[indices]
    tolerance = tolerance_for_noise(np.linalg.norm(values), noise)
    compression = compress(list(map(kernel_matrix, kernels, axes, grids)), tolerance)
    gram, rhs = compression.normal_equations(indices, values)
    weight = completion_weight(gram, compression.ranks, noise)
    completed = last(complete(gram, rhs, compression.ranks, weight=weight), 1000)
    strong = compression.strengths > tolerance * compression.strengths.max()
    kernel = compression.matrix(strong)
    return solve_tikhonov(kernel, completed[strong], alpha).reshape(len(grids[0]), -1)


def trial(rng, clean, noise, fractions, axes, kernels, grids=None, same_alpha=False):
    """Return the full-data inversion and the spectra {(fraction, method): ...} of subsets."""
    data = clean + noise * rng.standard_normal(clean.shape)
    settings = {"grids": grids, "inversion_factor": 2}
    full, spectra = invert(data, axes, kernels, **settings), {}
    for fraction in fractions:
        chosen = rng.permutation(data.size).reshape(data.shape) < fraction * data.size
        subset = np.where(chosen, data, np.nan)
        settings |= {"grids": full.grids, "alpha": full.alpha if same_alpha else "s-curve"}
        for method in METHODS[:2]:
            result = invert(subset, axes, kernels, method=method, **settings)
            spectra[fraction, method] = result.amplitudes
        spectra[fraction, "unweighted"] = unweighted(
            subset, axes, kernels, full.grids, noise, full.alpha
        )
    return full, spectra


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def three_models(rng, trials):
    axes, kernels = [np.geomspace(1, 4000, 30), 0.25 * np.arange(1, 4001)], ["sr", "t2"]
    grid, fine = np.geomspace(10, 1000, 64), np.geomspace(10, 1000, 400)
    recovery, decay = 1 - np.exp(-np.outer(axes[0], 1 / fine)), np.exp(-np.outer(axes[1], 1 / fine))
    keys = [(fraction, method) for fraction in (0.3, 0.1) for method in METHODS]
    header("Model", "dB", "All, against truth", *(f"{f:.0%} {method}" for f, method in keys))
    pictures = {}
    for number, decibels in CASES:
        clean, truth = recovery @ model(number, fine) @ decay.T, model(number, grid)
        noise = np.sqrt(np.mean(clean**2) / 10 ** (decibels / 10))
        scores = []
        for _ in range(trials):
            full, spectra = trial(rng, clean, noise, (0.3, 0.1), axes, kernels, [grid, grid])
            others = [truth, *(spectra[key] for key in keys)]
            scores.append([correlation(full.amplitudes, other) for other in others])
        row(number, decibels, *(f"{score:.3f}" for score in np.median(scores, axis=0)))
        pictures[f"Model {number}, {decibels} dB"] = {
            "truth": truth,
            "all data": full.amplitudes,
            **{f"10 % {method}": spectra[0.1, method] for method in METHODS},
        }
    return grid, pictures


def urea_water(trials, same_alpha):
    """The patent gives each subset the alpha of the full data (paragraph 0189); users cannot."""
    rng = np.random.default_rng(0)
    axes = [np.geomspace(50, 5000, 50), 8.0 * np.arange(1, 63)]
    clean = sum(
        share * np.outer(1 - 2 * np.exp(-axes[0] / t1), np.exp(-axes[1] / t2))
        for share, t1, t2 in UREA_WATER
    )
    results = {name: [] for name in ("all data", *METHODS)}
    for _ in range(trials):
        full, spectra = trial(rng, clean, 1 / 5000, (1 / 8,), axes, ["ir", "t2"], None, same_alpha)
        for name, spectrum in zip(results, [full.amplitudes, *spectra.values()], strict=True):
            water, urea = find_peaks(spectrum, full.grids, min_fraction=0)[:2]
            means = urea.geometric_mean[1], water.geometric_mean[1]
            results[name].append(
                [correlation(spectrum, full.amplitudes), 100 * urea.fraction, *means]
            )
    title = "Urea/water, 8-fold, " + ("same alpha" if same_alpha else "own alpha")
    header(title, "Correlation", "Urea (%)", "Urea T2 (ms)", "Water T2 (ms)")
    row("truth", "", 18.9, 30.9, 156)
    for name, values in results.items():
        score, *rest = np.median(values, axis=0)
        row(name, f"{score:.4f}", *(f"{value:.1f}" for value in rest))


def draw(grid, pictures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 10), layout="constrained")
    panels = figure.subplots(len(pictures), 2 + len(METHODS), sharex=True, sharey=True)
    for line, (case, spectra) in zip(panels, pictures.items(), strict=True):
        line[0].set_ylabel(f"{case}\nT1 (ms)")
        for panel, (name, spectrum) in zip(line, spectra.items(), strict=True):
            panel.contour(grid, grid, spectrum / spectrum.max(), np.linspace(0.05, 0.95, 7))
            panel.set(xscale="log", yscale="log", title=name)
    figure.supxlabel("T2 (ms)")
    figure.savefig(path, dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=9)
    parser.add_argument("--figure")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    grid, pictures = three_models(rng, arguments.trials)
    for same_alpha in (True, False):
        urea_water(arguments.trials, same_alpha)
    if arguments.figure:
        draw(grid, pictures, arguments.figure)


if __name__ == "__main__":
    main()
