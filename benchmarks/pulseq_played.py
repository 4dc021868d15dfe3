"""Plays built-in protocols, as they stand, on the tests' Bloch simulator and prints the errors.

python -m benchmarks.pulseq_played [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

from sequencer.loading import load_protocol
from tests.sequencer.pulseq.bloch import Disc, play
from tests.sequencer.pulseq.support import DISCS, changed, medians, replay, write

SAMPLE = (Disc(t1=400, t2=20, diffusivity=3e-4), Disc(t1=1200, t2=120, diffusivity=1.5e-3))
FIRST_AXIS = {"ir-cpmg": (400, 1200), "t2-t2": (20, 120), "d-t2": (3e-4, 1.5e-3)}


def percent(found: object, truth: object) -> str:
    return ", ".join(f"{error:+.1%}" for error in np.divide(found, truth) - 1)  # type: ignore


def maps(name: str, folder: Path) -> str:
    write(load_protocol(name), folder)
    result = replay(play(folder / "sequence.seq", DISCS, noise=1e-5), folder)
    truths = {"T1": [disc.t1 for disc in DISCS], "T2": [disc.t2 for disc in DISCS]}
    return "; ".join(
        f"{quantity} {percent(medians(result.volume(quantity)[0]), truth)}"
        for quantity, truth in truths.items()
        if (name, quantity) != ("t2map", "T1")
    )


def spectrum(name: str, folder: Path) -> str:
    write(load_protocol(name), folder)
    result = replay(play(folder / "sequence.seq", SAMPLE, spins=401), folder)
    peaks = result.report.settings["ilt"]["spectra"][0]["peaks"][:2]  # The largest.
    second, first = np.transpose(sorted(peak["geometric_mean"][::-1] for peak in peaks))
    return f"first axis {percent(first, FIRST_AXIS[name])}; T2 {percent(second, (20, 120))}"


def joint_decay(name: str, folder: Path) -> str:
    """One bin's echoes at the centre of k-space, fitted by an exponential."""
    protocol = changed(
        name,
        acceleration=1,
        tau1={"kernel": "ir", "values": [100, 800, 4000]},
        geometry={"matrix": [4, 1, 8]},
        bins={"count": 1, "gradient": 7.8},
    )
    write(protocol, folder)
    echoes = np.zeros(len(protocol.tau2.values), complex)
    for one in play(folder / "sequence.seq", [Disc(t1=900, t2=75)], noise=0)[1:]:
        if (one.counter("set")[0], one.counter("kspace_encode_step_2")[0]) == (2, 4):
            echoes[one.counter("contrast")[0]] = one.data[0, 0, 2]
    decay = (echoes / echoes[0]).real
    (_, t2), _ = curve_fit(lambda t, a, b: a * np.exp(-t / b), protocol.tau2.values, decay, (1, 75))
    return f"T2 {percent([t2], 75)}"


if __name__ == "__main__":
    measures = dict.fromkeys(("relaxometry", "t2map", "mrf"), maps)
    measures |= dict.fromkeys(FIRST_AXIS, spectrum) | {"joint": joint_decay}
    for name in sys.argv[1:] or measures:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{name}: {measures[name](name, Path(folder))}", flush=True)
