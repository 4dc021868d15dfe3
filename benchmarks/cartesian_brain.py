"""The `cartesian` chain beside BART's ecalib and pics, on a measured, undersampled 8-coil brain.

    python benchmarks/cartesian_brain.py ../shared/data/brain-8coil/cartesian_ksp.npy brain.png

The data are from mikgroup/sigpy-mri-tutorial (BSD-3-Clause). `bart` must be on the path.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gadgets import load_chain, run_chain
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.readouts import Readouts

BART = ("ecalib -m1 kspace maps", "pics -S -l1 -r0.005 -i80 kspace maps image")


def with_spinline(kspace):
    """Return the image of (coil, y, x) k-space."""
    _, height, width = kspace.shape
    header = Header.build({"encoding": {"encodedSpace": {"matrixSize": {"x": width, "y": height}}}})
    readouts = Readouts.build(kspace.swapaxes(0, 1))
    readouts.heads["idx"]["kspace_encode_step_1"] = np.arange(height)
    chain = load_chain("cartesian")
    (image,) = (m for m in run_chain(chain, [header, readouts]) if isinstance(m, Image))
    return image.data[0, 0]


def with_bart(kspace, bart="bart"):
    """Return BART's image of the same."""
    coils, height, width = kspace.shape
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "kspace.hdr").write_text(f"# Dimensions\n{width} {height} 1 {coils}\n")
        kspace.astype(np.complex64).tofile(folder / "kspace.cfl")
        for command in BART:
            subprocess.run([bart, *command.split()], cwd=folder, check=True, capture_output=True)
        return np.abs(np.fromfile(folder / "image.cfl", np.complex64)).reshape(height, -1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kspace", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    kspace = np.load(arguments.kspace)
    ours, theirs = with_spinline(kspace), with_bart(kspace)
    print(f"Relative difference: {np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.3f}")
    print(f"Correlation: {np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]:.4f}")
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    panels = {"spinline": ours, "BART ecalib + pics": theirs, "difference × 5": 5 * (ours - theirs)}
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(np.abs(image), "gray", vmin=0, vmax=np.percentile(theirs, 99.8), origin="lower")
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(arguments.picture, dpi=120)


if __name__ == "__main__":
    main()
