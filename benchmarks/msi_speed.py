"""The `msi` chain beside BART's pics on one scan: whole processes, warm, in turn.

    python benchmarks/msi_speed.py ../shared/scans/msi.h5

The truth is read from NAME.truth.npz beside the scan, and `bart` must be on the path. BART needs
coil maps, which the scan is too thin to calibrate. It gets ESPIRiT maps of spinline's coarse pass,
and their cost is not counted.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.recording import read_recording
from mrdio.standard import Flag
from recon.fourier import resize_centred, to_image, to_kspace
from recon.rpca import weights
from recon.rpca.admm import Model, solve
from recon.rpca.lines import Lines
from recon.scoring import nrmse
from recon.solvers import last

PICS = "bart pics -w1 -i100 -RW:7:0:0.001 kspace maps image"


def read_kspace(path):
    """Return the zero-filled k-space (bin, coil, z, y, x)."""
    messages = list(read_recording(path))
    header = next(message for message in messages if isinstance(message, Header))
    batches = [m[~m.flagged(Flag.NOISE)] for m in messages if isinstance(m, Readouts)]
    shape = header.limit("phase").maximum + 1, batches[-1].data.shape[1], *header.encoded.matrix
    kspace = np.zeros(shape, np.complex64)
    for batch in batches:
        bins, z, y = map(batch.counter, ("phase", "kspace_encode_step_2", "kspace_encode_step_1"))
        kspace[bins, :, z, y] = batch.data
    return kspace


def calibration(kspace):
    """Return the centre of k-space (coil, z, y, x), filled in and summed over the bins."""
    ordered = kspace.transpose(2, 0, 3, 4, 1)
    sampled = ordered.any(axis=(3, 4))
    rhs = to_image(ordered[sampled], (1,))[:, :, None]
    lines = Lines(sampled, np.ones((len(rhs), 1, 1)), rhs).coarse(24, 24)
    lines.rhs[:] /= weights.signal_level(lines, np.ones(len(lines.rhs)))
    model = Model(sparse=weights.SPARSE, local=weights.LOCAL, rho=0.01, block=4)
    images = last(solve(lines, model, 80))().whole.sum(axis=1)[..., 0, :]
    return resize_centred(to_kspace(np.moveaxis(images, -1, 0)), kspace.shape[2:])


def write_cfl(path, array, dimensions):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, dimensions))}\n")
    array.astype(np.complex64).tofile(path.with_suffix(".cfl"))


def timed(command, folder):
    """Return the wall and CPU seconds of a process."""

    def clocks():
        return np.array(
            [time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])]
        )

    started = clocks()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return clocks() - started


def magnitude(path):
    with h5py.File(path) as file:
        series = (group for group in file["dataset"].values() if isinstance(group, h5py.Group))
        return next(one["data"][0, 0] for one in series if b">magnitude<" in one["attributes"][0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="the quickest run of each counts")
    arguments = parser.parse_args()
    truth, kspace = np.load(arguments.scan.with_suffix(".truth.npz")), read_kspace(arguments.scan)
    bins, coils, *space = kspace.shape
    replay = [sys.executable, "-m", "spinline", "replay", arguments.scan.resolve()]
    replay += ["-o", "out", "--overwrite"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cfl(folder / "kspace", kspace, (*space[::-1], coils, 1, bins))
        write_cfl(folder / "centre", calibration(kspace), (*space[::-1], coils))
        timed(["bart", "ecalib", "-m1", "-c0", "centre", "maps"], folder)
        commands = {"spinline": replay, "BART pics": PICS.split()}
        runs = [[timed(c, folder) for c in commands.values()] for _ in range(arguments.repeats)]
        theirs = np.fromfile(folder / "image.cfl", np.complex64).reshape(bins, *space)
        images = magnitude(folder / "out" / "images.h5"), np.linalg.norm(theirs, axis=0)
    errors = [
        [nrmse(image, truth["magnitude"], mask) for mask in (None, truth["near_metal"])]
        for image in images
    ]
    ours, bart = np.hstack([np.min(runs, axis=0), errors])
    print(f"{'':10}{'wall (s)':>12}{'CPU (s)':>12}{'NRMSE':>12}{'near metal':>12}")
    for label, row in {"spinline": ours, "BART pics": bart, "ratio": ours / bart}.items():
        print(f"{label:10}" + "".join(f"{value:12.3f}" for value in row))


if __name__ == "__main__":
    main()
