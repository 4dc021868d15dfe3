"""Error against acceleration for RPCA and bin-by-bin CS, and what the phase constraint recovers.

    python benchmarks/msi_acceleration.py docs/images/msi-acceleration.png

The scans are the built-in `msi` protocol with a shorter readout, which is fully sampled anyway.
Both methods are tuned alike: each tries the same weights at 23.8-fold, and keeps its best.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gadgets import load_chain, run_chain
from mrdio.messages import Image
from recon.fourier import to_kspace
from recon.scoring import nrmse
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate

ACCELERATIONS = (16, 23.8, 38.2)
METHODS = {"rpca": "RPCA", "cs": "bin-by-bin CS"}
WEIGHTS = [{"sparse": 0.12 * factor, "local": 0.6 * factor} for factor in (0.25, 0.5, 1, 2)]


class Trial:
    def __init__(self, acceleration, width):
        protocol = load_protocol("msi", acceleration=acceleration)
        geometry = replace(protocol.geometry, matrix=(width, *protocol.geometry.matrix[1:]))
        protocol = replace(protocol, geometry=geometry)
        self.scan, self.truth = list(simulate(protocol)), protocol.truth()

    def image(self, **settings):
        chain = load_chain("msi", {f"rpca.{key}": value for key, value in settings.items()})
        images = (one for one in run_chain(chain, self.scan) if isinstance(one, Image))
        return next(one.data[0] for one in images if one.meta["Quantity"] == "magnitude")

    def error(self, **settings):
        return nrmse(self.image(**settings), self.truth)


def errors_by_acceleration(trials, method):
    tried = [trials[1].error(method=method, **weights) for weights in WEIGHTS]
    best = WEIGHTS[int(np.argmin(tried))]
    first, third = (trial.error(method=method, **best) for trial in trials[::2])
    errors = [first, min(tried), third]
    print(f"{METHODS[method]}, {best}: NRMSE", *(f"{error:.3f}" for error in errors), flush=True)
    return errors


def recovered_share(image, truth):
    """Return, for each |ky|, how much of the truth's k-space the image has.

    A magnitude image mixes +ky and -ky, so one that lacks a half of k-space has about 0.5.
    """
    ours, true = (to_kspace(one)[len(one) // 2, one.shape[1] // 2 :] for one in (image, truth))
    return np.sum(ours * true.conj(), axis=1).real / np.sum(np.abs(true) ** 2, axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", type=Path)
    parser.add_argument("--width", type=int, default=16, help="voxels along the readout")
    arguments = parser.parse_args()
    trials = [Trial(acceleration, arguments.width) for acceleration in ACCELERATIONS]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for method, label in METHODS.items():
        left.plot(ACCELERATIONS, errors_by_acceleration(trials, method), "o-", label=label)
    left.set(xlabel="acceleration", ylabel="NRMSE", xticks=ACCELERATIONS, ylim=(0, None))
    controls = {
        "phase-constrained CLEAR": {},
        "phase-constrained CLEAR, homodyne": {"homodyne": True},
        "plain CLEAR": {"clear": "plain"},
    }
    for label, settings in controls.items():
        image = trials[0].image(**settings)
        share = recovered_share(image, trials[0].truth)
        print(f"{label}: NRMSE {nrmse(image, trials[0].truth):.3f}, ", end="")
        print(f"{share[10:40].mean():.2f} of the signal at |ky| from 10 to 39", flush=True)
        right.plot(share, label=label)
    right.axvspan(8.5, len(share) - 1, color="0.93", label="measured on one side only")
    right.set(xlabel="|ky|", ylabel="share of the true signal", ylim=(0, 1.1))
    left.legend()
    right.legend(fontsize="small")
    figure.savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
