"""Cartesian parallel imaging beside BART and SigPy, and imaging near metal beside BART."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cartesian_brain import with_bart, with_spinline
from benchmarks.speed.commands import replayed
from benchmarks.speed.measuring import Bench, Line, on_one_thread, process_time, race, timed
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


def cartesian(bench: Bench) -> Iterator[Line]:
    """The measured brain (mikgroup/sigpy-mri-tutorial, BSD-3-Clause) has no truth to score by."""
    kspace = np.load(bench.shared / "data/brain-8coil/cartesian_ksp.npy")
    image, ours = timed(lambda: with_spinline(kspace))
    peers = {
        "BART `ecalib` + `pics`": lambda: with_bart(kspace),
        "SigPy": lambda: with_sigpy(kspace),
    }
    for work, (name, peer) in zip(("Cartesian brain", "The same"), peers.items(), strict=True):
        theirs, spent = timed(peer, 2)
        difference = nrmse(image, theirs)
        yield race(
            work, ours, name, spent, 1, f"images differ by {difference:.3f}", difference < 0.1
        )


def with_sigpy(kspace):
    from sigpy.mri import app

    maps = app.EspiritCalib(kspace, show_pbar=False).run()
    weight = 0.005 * np.abs(to_image(kspace, (1, 2))).max()
    return np.abs(app.L1WaveletRecon(kspace, maps, weight, max_iter=80, show_pbar=False).run())


def metal(bench: Bench) -> Iterator[Line]:
    """BART needs coil maps, which the scan is too thin to calibrate.

    It gets ESPIRiT maps of spinline's coarse pass, and their cost is not counted.
    """
    folder, truth = bench.scratch, np.load(bench.shared / "scans/msi.truth.npz")
    kspace = read_kspace(bench.shared / "scans/msi.h5")
    bins, coils, *space = kspace.shape
    write_cfl(folder / "kspace", kspace, (*space[::-1], coils, 1, bins))
    centre, _ = on_one_thread(lambda: calibration(kspace), 1)
    write_cfl(folder / "centre", centre, (*space[::-1], coils))
    process_time(["bart", "ecalib", "-m1", "-c0", "centre", "maps"], folder, 1)
    maps, ours = replayed("msi", bench, 2)
    theirs = process_time(PICS.split(), folder, bench.repeats)
    images = np.fromfile(folder / "image.cfl", np.complex64).reshape(bins, *space)
    errors = [
        [nrmse(image, truth["magnitude"], mask) for mask in (None, truth["near_metal"])]
        for image in (maps["magnitude"], np.linalg.norm(images, axis=0))
    ]
    share = errors[0][0] / errors[1][0]
    accuracy = "NRMSE {:.3f} ({:.3f} near metal) against {:.3f} ({:.3f})".format(*np.ravel(errors))
    accuracy += f": {share:.2f} of it, for a target of 0.7"
    yield race("`replay` of msi.h5", ours, "BART `pics`", theirs, 1, accuracy, share <= 0.7)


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
