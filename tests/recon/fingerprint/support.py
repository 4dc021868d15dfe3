"""Schedules, and signals from rotation matrices that share no code with the dictionaries."""

import numpy as np
from scipy.spatial.transform import Rotation

from recon.fingerprint.compression import compress, finish
from recon.fingerprint.schedule import Schedule


def schedule(sequence="fisp", frames=240):
    frame = np.arange(frames)
    flips = 8 + 55 * abs(np.sin(frame / 26)) * (0.7 + 0.3 * np.cos(frame / 47))
    tr = 12.5 + 1.5 * np.sin(frame / 9)
    return Schedule.of(sequence, flips, tr, 2.5 if sequence == "fisp" else None, 18)


def isochromats(plan, t1, t2, offset=0.0, b1=1.0, efficiency=1.0):
    """Return the echoes (tissue, frame): a mean of dephased spins for FISP, one spin for bSSFP."""
    t1, t2, offset = (
        values[:, None] for values in np.broadcast_arrays(*np.atleast_1d(t1, t2, offset))
    )
    is_fisp = plan.sequence == "fisp"
    spins = plan.frames + 1 if is_fisp else 1  # More than there are orders, so none folds back.
    spoiler = np.exp(2j * np.pi * np.arange(spins) / spins)
    m = np.zeros((len(t1), spins, 3))
    m[..., 2] = 1 - (1 + efficiency) * np.exp(-plan.ti / t1)
    echoes = []
    for n, (flip, tr, te) in enumerate(zip(plan.flip_angles, plan.tr, plan.te, strict=True)):
        phase = 0 if is_fisp else np.pi * n
        axis = np.array([-np.sin(phase), np.cos(phase), 0])
        m = m @ Rotation.from_rotvec(axis * np.deg2rad(flip * b1)).as_matrix().T
        across, rate = m[..., 0] + 1j * m[..., 1], 2e-3j * np.pi * offset - 1 / t2
        echoes.append((across * np.exp(rate * te - 1j * phase)).mean(axis=1))
        across = across * np.exp(rate * tr) * spoiler
        m = np.stack([across.real, across.imag, 1 + (m[..., 2] - 1) * np.exp(-tr / t1)], axis=-1)
    return np.array(echoes).T


def signals_of(model, grid):
    return lambda atoms: model.signals(grid.values(atoms))


def compressed(model, grid, *arguments, **options):
    frames = model.schedule.frames
    return finish(compress(signals_of(model, grid), grid, frames, *arguments, **options))
