"""Time and peak memory of the `msi` chain at the paper's size: 512 × 256 × 24, 24 bins, 8 coils.

    python benchmarks/msi_paper.py
    python benchmarks/msi_paper.py --steps 2 --coarse-steps 3    # For the memory alone.

It writes a simulated scan, 16-fold undersampled, and replays it in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from mrdio import Image, read_recording
from mrdio.codec import encode
from recon.scoring import nrmse
from sequencer.loading import as_table, from_table, load_protocol
from sequencer.simulation.system import simulate


def paper_protocol():
    table = as_table(load_protocol("msi"))
    table["geometry"] |= {"matrix": [512, 256, 24], "fov": [400, 400, 96]}
    table["bins"]["count"], table["implant"]["radius"] = 24, 20
    table["simulation"]["fineness"], table["hardware"]["dwell"] = 1, 4
    return from_table(table, folder=None)


def write_scan(folder):
    protocol = paper_protocol()
    with (folder / "scan.mrd").open("wb") as file:
        file.writelines(map(encode, simulate(protocol)))
        file.write(b"\x04\x00")  # MRD's CLOSE.
    np.save(folder / "truth.npy", protocol.truth())


def magnitude(path):
    images = (message for message in read_recording(path) if isinstance(message, Image))
    return next(image.data[0] for image in images if image.meta["Quantity"] == "magnitude")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", default="auto")
    parser.add_argument("--coarse-steps", default="auto")
    parser.add_argument("--write", type=Path, help="only write the scan, to this folder")
    arguments = parser.parse_args()
    if arguments.write:
        write_scan(arguments.write)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own, as a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--write", folder], check=True)
        command = [sys.executable, "-m", "spinline", "replay", "scan.mrd", "-o", "out"]
        command += ["--set", f"rpca.steps={arguments.steps}"]
        command += ["--set", f"rpca.coarse_steps={arguments.coarse_steps}"]
        started = time.perf_counter()
        with subprocess.Popen(command, cwd=folder) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit("The replay failed.")
        error = nrmse(magnitude(folder / "out/images.h5"), np.load(folder / "truth.npy"))
        settings = json.loads((folder / "out/run.json").read_text())["settings"]["rpca"]
    print(
        f"{settings['coarse_steps']} coarse and {settings['steps']} full steps: NRMSE {error:.3f}"
    )
    print(f"{seconds / 60:.1f} minutes, {(usage.ru_utime + usage.ru_stime) / 60:.1f} of CPU time")
    print(f"Peak memory: {usage.ru_maxrss * 1024 / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
