"""The annihilating filter beside k-t low rank, in the two cases of Balachandrasekaran and Jacob.

    python benchmarks/t2map_paper.py [--brain ../shared/data/brain-32echo/vol.mat] [--picture PNG]

128 × 128 voxels and 12 echoes, 10 ms apart. The object is the sequencer's phantom, or the first 12
echoes of a measured brain (qMRLab/qMRLab, MIT), seen through simulated coils with added noise.
Errors are against the same object, fully sampled and without that noise. The control gets a
search for its best strength; the filters run at the default one, unless --tune gives them the same
search. Exits with 1 unless the paper's filter and the default one both
beat the control in both cases.
"""

import argparse
import functools
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.ndimage import binary_erosion

from gadgets.builtin.annihilation import Annihilation
from gadgets.echo_train import EchoTrain
from gadgets.kspace import KSpace
from mrdio.standard import ACQUISITION_HEAD
from recon.annihilation.fitting import fit_decays
from recon.fourier import resize_centred, to_image, to_kspace
from sequencer.kinds.t2map import ONE_POOL_TISSUES
from sequencer.loading import load_protocol
from sequencer.simulation.coils import coil_maps
from sequencer.simulation.grid import FineGrid
from sequencer.simulation.settings import Simulation

PROTOCOL = load_protocol("t2map")
TIMES, SIZE = np.array(PROTOCOL.te.values), 128
NOISE = 0.01  # Of the first echo's bright voxels.
CONTROL, PAPER, DEFAULT = "k-t low rank", "paper's filter", "default filter"


class Result(NamedTuple):
    t2_error: float
    image_error: float
    strength: float
    seconds: float
    t2: np.ndarray


def vials():
    """Return (echo, 1, y, x) images and the voxels to score."""
    phantom = PROTOCOL.phantom(ONE_POOL_TISSUES)
    trains = np.array([t.density[0] * np.exp(-TIMES / t.t2[0]) for t in ONE_POOL_TISSUES])
    images = [phantom.grid.band_limited(phantom.paint(echo)) for echo in trains.T]
    return np.array(images), phantom.scored_labels() > 0


def brain(path):
    volume = next(value for name, value in loadmat(path).items() if not name.startswith("__"))
    images = np.moveaxis(volume.squeeze(), -1, 0)[: len(TIMES), None].astype(float)
    square = resize_centred(images, (max(images.shape[2:]),) * 2)
    images = to_image(resize_centred(to_kspace(square), (SIZE, SIZE)))
    images /= np.percentile(np.abs(images[0]), 90)
    tissue = (np.abs(images[0]) > 0.4) & (fit_decays(np.abs(images), TIMES).t2 < 300)
    return images, binary_erosion(tissue[0], iterations=2)[None]


def uniform_mask(rng):
    return rng.random((len(TIMES), 1, SIZE, SIZE)) < 0.3


def lattice_mask(rng):
    """A third, by variable density, of a 2 × 2 lattice that moves from echo to echo."""
    ky, kx = np.ogrid[-1 : 1 : 2 / SIZE, -1 : 1 : 2 / SIZE]
    mask = np.zeros((len(TIMES), 1, SIZE, SIZE), bool)
    waits = rng.exponential(size=mask.shape) * (1 + 16 * (ky**2 + kx**2))
    for echo in range(len(TIMES)):
        lattice = np.s_[echo, 0, echo % 2 :: 2, echo // 2 % 2 :: 2]
        mask[lattice] = waits[lattice] < np.quantile(waits[lattice], 1 / 3)
    return mask


def scan(images, coils, draw):
    rng = np.random.default_rng(0)
    maps = coil_maps(FineGrid(PROTOCOL.geometry, 1), Simulation(coils=coils, noise_correlation=0))
    data = to_kspace((maps / np.linalg.norm(maps, axis=0))[:, None] * images)
    data += NOISE / np.sqrt(2) * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
    mask = draw(rng)
    return KSpace(
        head=np.zeros((), ACQUISITION_HEAD),
        data=(data * mask).astype(np.complex64),
        counts=mask.astype(np.float32),
        noise=NOISE,
    )


def best(gadget, kspace, truth, scored, *, search):
    """Return the result at the strength, a power of 3, with the least error in T2."""
    true_t2 = fit_decays(truth, TIMES).t2

    @functools.cache
    def run(power):
        started = time.process_time()
        messages = replace(gadget, strength=3.0**power)(iter([PROTOCOL.header(), kspace]))
        images = np.abs(next(m for m in messages if isinstance(m, EchoTrain)).images)
        seconds, t2 = time.process_time() - started, fit_decays(images, TIMES).t2
        image_error = np.linalg.norm((images - truth)[:, scored]) / np.linalg.norm(truth[:, scored])
        t2_error = np.mean(np.abs(t2[scored] / true_t2[scored] - 1))
        return Result(t2_error, image_error, 3.0**power, seconds, t2 * (truth[0] > 0.2))

    power = 0
    for step in (-1, 1) if search else ():
        while abs(power) < 5 and run(power + step).t2_error < 0.99 * run(power).t2_error:
            power += step
        if power:
            break
    return run(power)


def draw_errors(path, truth, cases):
    true_t2 = fit_decays(truth, TIMES).t2 * (truth[0] > 0.2)
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    for axes, (case, results) in zip(figure.subplots(2, 3), cases.items(), strict=True):
        axes[0].set_ylabel(case)
        for axis, name in zip(axes, (CONTROL, PAPER, DEFAULT), strict=True):
            shown = axis.imshow((results[name].t2 - true_t2)[0], "RdBu_r", vmin=-20, vmax=20)
            axis.set(title=name, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="error in T2, ms")
    figure.savefig(path, dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--brain", type=Path, help="a .mat file with a (y, x, echo) series")
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--tune", action="store_true", help="search the filters' strength too")
    options = parser.parse_args()
    images, scored = brain(options.brain) if options.brain else vials()
    cases = {}
    for case, coils, draw, size, p in (
        ("1 coil, 30 %", 1, uniform_mask, (122, 122, 2), 0.6),
        ("12 coils, 12-fold", 12, lattice_mask, (114, 114, 10), 0.7),
    ):
        methods = {
            f"{CONTROL}, paper's p": Annihilation(method="low_rank", p=p),
            CONTROL: Annihilation(method="low_rank"),
            "no spatial smoothness": Annihilation(filter=(SIZE, SIZE, size[2]), p=p),
            PAPER: Annihilation(filter=size, p=p),
            DEFAULT: Annihilation(),
        }
        kspace, cases[case] = scan(images, coils, draw), {}
        for name, gadget in methods.items():
            search = options.tune or gadget.method == "low_rank"
            result = cases[case][name] = best(gadget, kspace, np.abs(images), scored, search=search)
            print(
                f"{case}: {name} ({gadget.filter or 'auto'}, p = {gadget.p}): "
                f"T2 {result.t2_error:.1%}, images {result.image_error:.1%}, "
                f"strength {result.strength:.2g}, {result.seconds:.0f} s",
                flush=True,
            )
    if options.picture:
        draw_errors(options.picture, np.abs(images), cases)
    raise SystemExit(
        any(
            results[ours].t2_error >= results[control].t2_error
            for results in cases.values()
            for ours in (PAPER, DEFAULT)
            for control in (CONTROL, f"{CONTROL}, paper's p")
        )
    )


if __name__ == "__main__":
    main()
