"""Relaxometry scans of multi-pool objects, from the closed-form signal and NumPy's FFT."""

from dataclasses import dataclass, field

import numpy as np

from mrdio.header import Header
from mrdio.readouts import Readouts
from recon.scoring import voxel_error, worst_region_error
from tests.scans import edited, noise_scans, reconstruct, scan_header
from tests.support import complex_noise

TI, TE = np.geomspace(30, 5000, 20), 7.0 * np.arange(1, 29)


@dataclass
class Scan:
    header: Header
    noise: Readouts
    readouts: Readouts
    labels: np.ndarray  # (z, y, x); 0 in air and at borders.
    truth: dict = field(default_factory=dict)  # One value a label, by quantity.

    @property
    def messages(self):
        return [self.header, self.noise, self.readouts]

    def errors(self, maps):
        """Return the worst region's and the voxels' error in T1 or T2, and the short fraction's."""
        pairs = [(maps[name], self.labels, self.truth[name]) for name in ("T1", "T2")]
        short = maps["short_fraction"], self.labels, self.truth["short_fraction"]
        return (
            max(worst_region_error(*pair) for pair in pairs),
            max(voxel_error(*pair) for pair in pairs),
            worst_region_error(*short, relative=False),
        )


def run(messages, **settings):
    """Return each quantity's (z, y, x) values and the warnings; `a__b` sets a.b."""
    dotted = {key.replace("__", "."): value for key, value in settings.items()}
    images, warnings = reconstruct(messages, dotted, "relaxometry")
    return {image.meta["Quantity"]: image.data[0] for image in images}, warnings


def two_pool_tissues(rng, count=5):
    """Return (tissue, pool, 3): density, T1 and T2 of a short and a long pool."""
    short = rng.permutation(np.linspace(0, 0.5, count))
    density = rng.uniform(0.6, 1, count) * np.array([short, 1 - short])
    t1 = [rng.uniform(250, 550, count), rng.uniform(800, 1500, count)]
    t2 = [rng.uniform(12, 22, count), rng.uniform(65, 120, count)]
    return np.transpose([density, t1, t2])


def draw(rng, shape, count, fineness=1):
    """Return a body (1) with inserts (2...), on a grid `fineness` times finer in the plane."""
    steps = (1, fineness, fineness)
    z, y, x = np.meshgrid(
        *((np.arange(n * f) - n * f // 2) / (n * f) for n, f in zip(shape, steps, strict=True)),
        indexing="ij",
    )
    regions = ((y / 0.45) ** 2 + (x / 0.42) ** 2 + z**2 / 2 < 1).astype(int)
    for index, angle in enumerate(
        rng.uniform(0, 7) + 2 * np.pi * np.arange(count - 1) / (count - 1)
    ):
        regions[np.hypot(y - 0.24 * np.sin(angle), x - 0.23 * np.cos(angle)) < 0.12] = index + 2
    return regions, (z, y, x)


def tissue_kspace(rng, shape, count, coils, fineness):
    """Return the k-space (tissue, coil, z, y, x) of each tissue at unit signal, and the labels."""
    from scipy.ndimage import maximum_filter, minimum_filter

    regions, (z, y, x) = draw(rng, shape, count, fineness)
    angles = (2 * np.pi * np.arange(coils) / coils + rng.uniform(0, 7))[:, None, None, None]
    distance = (y - 0.5 * np.sin(angles)) ** 2 + (x - 0.5 * np.cos(angles)) ** 2
    maps = np.exp(-1.5 * distance + 1j * (angles + 3 * x * np.sin(angles) + 2 * y + z))
    maps /= np.linalg.norm(maps, axis=0).max()
    images = (regions == np.arange(1, count + 1)[:, None, None, None])[:, None] * maps
    axes = (-3, -2, -1)
    fine = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes
    )
    kept = [m // 2 - n // 2 + np.arange(n) for m, n in zip(regions.shape, shape, strict=True)]
    places = [
        m // 2 + m // n * (np.arange(n) - n // 2) for m, n in zip(regions.shape, shape, strict=True)
    ]
    coarse = regions[np.ix_(*places)]
    is_inner = maximum_filter(coarse, (1, 3, 3)) == minimum_filter(coarse, (1, 3, 3))
    return fine[(..., *np.ix_(*kept))] / fineness, coarse * is_inner


def acquire(rng, signals, counters, header, shape, *, coils=4, noise=0.002, share=0.25, fineness=1):
    """Return a scan of tissues with `signals` (tissue, τ1, τ2, ...).

    `share` is the chance that a readout is taken; it broadcasts against (τ1, τ2, ..., z, y).
    """
    kspace, labels = tissue_kspace(rng, shape, len(signals), coils, fineness)
    *taus, z, y = np.nonzero(rng.random((*signals.shape[1:], *shape[:2])) < share)
    data = np.einsum("tn,tcnx->ncx", signals[:, *taus], kspace[:, :, z, y])
    mixing = noise * (np.eye(coils) + 0.3 * complex_noise(rng, coils, coils) / np.sqrt(coils))
    readouts = Readouts.build(data + mixing @ complex_noise(rng, *data.shape))
    for counter, index in zip(counters, taus, strict=True):
        if counter == "user_0":
            readouts.heads["idx"]["user"][:, 0] = index
        else:
            readouts.heads["idx"][counter] = index
    readouts = edited(readouts, kspace_encode_step_1=y, kspace_encode_step_2=z, sample_time_us=5)
    scans = noise_scans(rng, mixing, 16, shape[2])
    return Scan(header, scans, readouts[rng.permutation(len(readouts))], labels)


def header_with(shape, lists, **user):
    strings = [{"name": name, "value": value} for name, value in user.items()]
    return scan_header(
        shape, sequenceParameters=lists, userParameters={"userParameterString": strings}
    )


def ir_signals(tissues, ti=TI, te=TE, *, factor=2.0, tr=15000.0):
    """Return (tissue, TI, TE). Mz starts from 0 after the last echo, and is inverted at TR."""
    density, t1, t2 = tissues.T[..., None, None]
    before = 1 - np.exp(-(tr - ti[:, None] - te[-1]) / t1)
    recovered = 1 + (-(factor - 1) * before - 1) * np.exp(-ti[:, None] / t1)
    return np.sum(density * recovered * np.exp(-te / t2), axis=0)


def ir_scan(seed, shape=(1, 24, 20), *, ti=TI, te=TE, factor=2.0, tr=15000.0, tissues=None, **more):
    """Return an inversion-recovery multi-echo scan of five two-pool tissues."""
    rng = np.random.default_rng(seed)
    tissues = two_pool_tissues(rng) if tissues is None else tissues
    lists = {"TR": tr, "TE": te.tolist(), "TI": ti.tolist()}
    header = header_with(shape, lists, kernel1="ir", kernel2="t2")
    signals = ir_signals(tissues, ti, te, factor=factor, tr=tr)
    scan = acquire(rng, signals, ("set", "contrast"), header, shape, **more)
    density, t1, t2 = tissues.T
    shares = density / density.sum(axis=0)
    means = np.exp(np.sum(shares * np.log([t1, t2]), axis=1))
    values = (*means, np.sum(shares * (t2 < 35), axis=0))
    names = ("T1", "T2", "short_fraction")
    scan.truth = {name: np.r_[0, row] for name, row in zip(names, values, strict=True)}
    return scan
