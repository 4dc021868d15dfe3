"""The prior of the chain `dsi`: learnt from simulated voxels or from a user's scan, and cached."""

import hashlib
from collections.abc import Generator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gadgets.cache import CacheEntry
from gadgets.qspace import Collector, Table
from gadgets.stream import Message, Progress, Stream
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.recording import read_recording
from recon.dsi import training
from recon.dsi.completion import bright_voxels
from recon.dsi.lattice import Grid, Lattice
from recon.dsi.linear import TRAINING_STEPS, Prior, train
from recon.errors import ReconError

_RECIPE_VERSION = 1
_FEWEST_VOXELS = 200
_STEP_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class TrainingScan:
    path: Path
    b_step: float  # s/mm².
    grid: Grid
    signals: NDArray  # (voxel, pair), 1 at b = 0.

    def on(self, grid: Grid, b_step: float) -> NDArray:
        """Return the signals on a scan's grid, which must be part of this one."""
        columns = self.grid.pair_of(grid.pairs)
        if abs(b_step / self.b_step - 1) > _STEP_TOLERANCE or columns.min() < 0:
            raise InputError(
                f"The training scan {self.path} has {len(self.grid.points)} points, with the first "
                f"at b = {self.b_step:.0f} s/mm², but this scan's grid has {len(grid.points)}, at "
                f"{b_step:.0f}. Train on a scan of the same grid, or leave dsi.training out."
            )
        return self.signals[:, columns]


def read_training(path: Path) -> TrainingScan:
    """Read an MRD recording of a fully sampled scan, as images or as k-space."""
    if path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(
            f"dsi.training takes an MRD file. Make one with: spinline import {path} -o training.h5"
        )
    try:
        return _read_training(path)
    except (InputError, ReconError) as error:
        raise InputError(f"The training scan {path} cannot be used. {error}") from None


def learn(
    grid: Grid, lattice: Lattice, scan: TrainingScan | None, *, seed: int, cache: bool
) -> Generator[Message, None, Prior]:
    """Return the prior for a grid, from the cache if it was learnt before."""
    rng = np.random.default_rng(seed)
    if scan:
        signals = training.turned_copies(scan.on(grid, lattice.b_step), grid, rng)
    else:
        # Rounding lets scans that sample one grid differently share an entry.
        q = (lattice.pair_positions(grid).round(2) + 0) * float(f"{lattice.b_step:.3g}") ** 0.5
        signals = training.simulate_voxels(q, rng)
    digest = hashlib.sha256(signals.tobytes()).hexdigest()
    entry = CacheEntry("dsi", {"version": _RECIPE_VERSION, "seed": seed, "signals": digest})
    if cache and (arrays := entry.load()):
        return Prior(**arrays)
    for step, prior in enumerate(islice(train(signals, rng), TRAINING_STEPS), start=1):  # noqa: B007
        yield Progress("Training", step, TRAINING_STEPS)
    if cache:
        entry.store(vars(prior))
    return prior


def _read_training(path: Path) -> TrainingScan:
    stream = _as_images(path)
    table = Table.of(next(message for message in stream if isinstance(message, Header)))
    collector = Collector(table)
    for message in stream:
        if isinstance(message, Image):
            collector.add(message)
    if not collector.slices:
        raise InputError("It holds no magnitude images. Give a diffusion scan.")
    slices = [collector.slices[key] for key in sorted(collector.slices)]
    lattice = table.lattice(slices[0].head)
    grid = lattice.grid()
    means = [volumes.by_pair(grid.pair_of(lattice.points))[1] for volumes in slices]
    if (fewest := min(samples.shape[1] for samples in means)) < len(grid):
        raise InputError(
            f"It has {fewest} of its grid's {len(grid)} points, counting q and -q as one. "
            "Give a fully sampled scan."
        )
    voxels = bright_voxels(np.concatenate(means), training.VOXELS)
    if len(voxels) < _FEWEST_VOXELS:
        raise InputError(f"It has {len(voxels)} voxels of tissue. Give {_FEWEST_VOXELS} or more.")
    return TrainingScan(path, lattice.b_step, grid, voxels / voxels[:, :1])


def _as_images(path: Path) -> Stream:
    """Run a recording through the gadgets that come before `dsi` in its chain."""
    from gadgets.chain import load_chain

    stream: Stream = read_recording(path)
    for stage in load_chain("dsi").stages:
        if stage.name == "dsi":
            break
        stream = iter(stage.gadget(stream))
    return stream
