"""Errors of the mrf chain on simulated scans, or on a recording.

python benchmarks/mrf_chain.py
python benchmarks/mrf_chain.py SCAN.h5 TRUTH.npz
"""

import sys

import numpy as np

from gadgets import load_chain, run_chain
from mrdio import Image
from mrdio.recording import read_recording
from recon.scoring import voxel_error, worst_region_error
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate

CASES = {
    "the built-in protocol": {},
    "96², 1 coil, another schedule": {
        "geometry": {"matrix": [96, 96, 1]},
        "simulation": {"coils": 1},
        "schedule_seed": 3,
    },
    "75 × 61, 8 coils, SNR 70, 600 frames": {
        "geometry": {"matrix": [75, 61, 1]},
        "simulation": {"coils": 8, "snr": 70},
        "frames": 600,
    },
    "64², no noise scans, uniform spiral": {
        "geometry": {"matrix": [64, 64, 1]},
        "noise_scans": 0,
        "density": 1,
    },
}
SETTINGS = ({}, {"gridding.smoothing": 0}, {"gridding.method": "direct"})


def maps(messages, settings=None):
    results = run_chain(load_chain("mrf", settings), messages)
    return {image.meta["Quantity"]: image.data[0] for image in results if isinstance(image, Image)}


def simulated():
    for name, changes in CASES.items():
        protocol = load_protocol("mrf", **changes)
        print(name, *protocol.score(maps(simulate(protocol)).__getitem__), sep=" | ")


def recorded(scan, truth_file):
    truth = np.load(truth_file)
    for settings in SETTINGS:
        found = maps(read_recording(scan), settings)
        for name in ("T1", "T2"):
            scored = found[name], truth["labels"], truth[name]
            worst, voxel = worst_region_error(*scored), voxel_error(*scored)
            print(f"{settings} {name}: worst region {worst:.1%}, voxel {voxel:.1%}")


if __name__ == "__main__":
    recorded(*sys.argv[1:]) if sys.argv[1:] else simulated()
