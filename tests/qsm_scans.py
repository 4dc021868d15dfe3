"""Gradient-echo scans of known susceptibility. They are made without the code under test."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from gadgets import load_chain, run_chain
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.standard import IMAGE_HEAD
from tests.scans import lines, scan_header
from tests.support import complex_noise

HZ_PER_PPM = 127.732  # At 3 T.


def physics(times):
    return {
        "acquisitionSystemInformation": {"systemFieldStrength_T": 3},
        "sequenceParameters": {"TE": list(times)},
    }


def run(messages, settings=None):
    """Return the chain's (z, y, x) susceptibility, and its report."""
    *results, report = run_chain(load_chain("qsm", settings), messages)
    images = [result for result in results if isinstance(result, Image)]
    maps = [image.data[0] for image in images if image.meta["Quantity"] == "susceptibility"]
    return np.concatenate(maps), report


def tilted(degrees):
    """Return the read, phase and slice directions, as rows, of a slab turned about x."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])


def places(shape, voxel):
    """Return (z, y, x, 3) positions in mm."""
    axes = [(np.arange(n) - n // 2) * size for n, size in zip(shape, voxel, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(np.float32)


def sphere_field(offsets, radius, main):
    """Return the field of a sphere of unit susceptibility in closed form: 0 inside it."""
    distance = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-6)
    outside = (radius / distance) ** 3 * ((offsets @ main / distance) ** 2 - 1 / 3)
    return np.where(distance > radius, outside, 0)


@dataclass
class Subject:
    density: np.ndarray  # (z, y, x).
    field: np.ndarray  # ppm.
    susceptibility: np.ndarray  # ppm.
    labels: np.ndarray  # 0 where nothing is scored; 1 is the reference.
    voxel: tuple  # (z, y, x), mm.
    tilt: float

    def echoes(self, times, *, coils=2, snr=100, seed=0):
        """Return (coil, echo, z, y, x) images; each coil has a phase of its own, with wraps."""
        rng = np.random.default_rng(seed)
        where = places(self.field.shape, 1 / np.array(self.field.shape))
        column = np.reshape(times, (-1, 1, 1, 1))
        signal = self.density * np.exp(column * (2e-3j * np.pi * HZ_PER_PPM * self.field - 1 / 45))
        maps = [
            np.exp(where @ (0.8 * rng.normal(size=3) + 2j * rng.normal(size=3)) + 2j * coil)
            for coil in range(coils)
        ]
        images = np.array(maps)[:, None] * signal / np.sqrt(coils)
        return (images + complex_noise(rng, *images.shape) / snr).astype(np.complex64)

    def kspace_scan(self, times, sampled=True, **options):
        """Return the header and the readouts; `options` are those of `echoes`."""
        axes, shape = (-3, -2, -1), self.field.shape
        images = fft.ifftshift(self.echoes(times, **options), axes)
        kspace = fft.fftshift(fft.fftn(images, axes=axes, norm="ortho"), axes)
        fov = dict(zip("xyz", np.multiply(shape, self.voxel)[::-1], strict=True))
        sizes = {f"encoding/{name}Space/fieldOfView_mm": fov for name in ("encoded", "recon")}
        header = scan_header(shape, **physics(times)).replacing(sizes)
        way = dict(zip(("read_dir", "phase_dir", "slice_dir"), tilted(self.tilt), strict=True))
        echoes = range(len(times))
        return [header, *(lines(kspace[:, e], sampled, contrast=e, **way) for e in echoes)]

    def image_scan(self, times, parts, *, slices=False, meta=None):
        """`parts` maps an image_type to (channel, echo, z, y, x) values; `meta` goes with phase."""
        messages, depth = [Header.build(physics(times))], 1 if slices else len(self.field)
        for kind, values in parts.items():
            for echo, slab in np.ndindex(len(times), len(self.field) // depth):
                head = np.zeros((), IMAGE_HEAD)
                pixels = values[:, echo, slab * depth : (slab + 1) * depth]
                head["image_type"], head["contrast"], head["slice"] = kind, echo, slab
                head["field_of_view"] = np.multiply(pixels.shape[1:], self.voxel)[::-1]
                head["read_dir"], head["phase_dir"], head["slice_dir"] = tilted(self.tilt)
                head["position"] = head["slice_dir"] * slab * self.voxel[0]
                messages.append(Image(head, pixels, (meta or {}) if kind == 2 else {}))
        return messages

    def error(self, found):
        """Return |found - truth| / |truth| where there is a map, without their means."""
        truth = self.susceptibility[found != 0]
        return np.std(found[found != 0] - truth) / np.std(truth)

    def worst_region(self, found):
        """Return the largest error of a region's median, relative to region 1, in ppm."""
        errors = np.reshape(found, self.labels.shape) - self.susceptibility
        medians = ndimage.median(errors, self.labels, np.unique(self.labels[self.labels > 0]))
        return np.abs(medians - medians[0]).max()


def spheres(shape=(40, 40, 40), voxel=(1, 1, 1), *, tilt=0, seed=0, background=1.0):
    """Return an ellipsoid with four spheres, beside a source of `background` ppm at its edge."""
    rng, where, main = np.random.default_rng(seed), places(shape, voxel), tilted(tilt)[::-1, 2]
    half = 0.43 * np.multiply(shape, voxel)
    reach, radius = np.linalg.norm(where / half, axis=-1), half.min() * rng.uniform(0.19, 0.24)
    labels, chi = (reach < 0.75).astype(int), np.zeros(shape)
    away = rng.normal(size=3)
    source = half * away / np.linalg.norm(away) * 1.45
    gap = np.linalg.norm(where - source, axis=-1)[reach < 1].min()
    field = 1.5 * background * sphere_field(where - source, 0.999 * gap, main)
    field += background * (0.4 + where @ rng.normal(0, 0.15, 3) / half.max())  # A poor shim.
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * rng.choice([-1, 1], 3)
    values = rng.permutation([0.06, 0.12, 0.25, -0.1]) * rng.uniform(0.8, 1.1)
    within = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 3 * voxel  # For partial volumes.
    for label, (corner, value) in enumerate(zip(corners, values, strict=True), start=2):
        offsets = where - corner * half * rng.uniform(0.22, 0.29, 3)
        distance = np.linalg.norm(offsets, axis=-1)
        field += value * np.mean([sphere_field(offsets + d, radius, main) for d in within], axis=0)
        chi += value * np.clip((radius - distance) / min(voxel) + 0.5, 0, 1)
        labels[distance < radius + max(voxel)] = 0
        labels[distance < max(radius - max(voxel), 0.6 * radius)] = label
    return Subject((reach < 1).astype(float), field, chi, labels, tuple(voxel), tilt)


def convolved(chi, voxel=(1, 1, 1), kernel=lambda z, y, x: 1 / 3 - z * z):
    """Return the field of `chi` alone in space; `kernel` takes the unit vector of k."""
    shape = [fft.next_fast_len(3 * n // 2) for n in chi.shape]
    k = np.ix_(*map(fft.fftfreq, shape[:2], voxel[:2]), fft.rfftfreq(shape[2], voxel[2]))
    length = np.sqrt(sum(part**2 for part in k))
    length[0, 0, 0] = 1
    spectrum = fft.rfftn(chi, shape) * kernel(*(part / length for part in k))
    spectrum[0, 0, 0] = 0
    return fft.irfftn(spectrum, shape)[tuple(map(slice, chi.shape))]


def _texture(rng, shape, width):
    values = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return values / values.std()


def compartments(shape, seed=0):
    """Return a folded brain: 0 outside, 1 white matter, 2 grey matter, 3 CSF, and 4 nuclei."""
    rng, where = np.random.default_rng(seed), places(shape, 1 / np.array(shape))
    reach = np.linalg.norm(where / (0.38, 0.44, 0.38), axis=-1)
    sulcus = np.abs(_texture(rng, shape, min(shape) / 22)) + 2 * np.maximum(0.6 - reach, 0)
    labels = np.select([reach > 1, sulcus < 0.12, sulcus < 0.75], [0, 3, 2], 1)
    for side in (-1, 1):
        labels[np.linalg.norm((where - (0.06, 0, side * 0.05)) / (4, 15, 3), axis=-1) < 0.01] = 3
        labels[np.linalg.norm((where - (-0.05, 0, side * 0.12)) / (6, 8, 5), axis=-1) < 0.01] = 4
    return labels


def brain(shape=(72, 72, 72), *, seed=0, model_error=1.0, background=3.0):
    """Return a brain with texture, whose field no scalar susceptibility explains.

    White matter has off-diagonal susceptibility, and its microstructure shifts the frequency.
    """
    rng, tissue = np.random.default_rng(seed + 1), compartments(shape, seed)
    inside, white = tissue > 0, ndimage.gaussian_filter((tissue == 1) * 1.0, 0.6)
    chi = ndimage.gaussian_filter(np.array([0, -0.02, 0.015, 0, 0.12])[tissue], 0.6)
    chi += inside * sum(0.007 * _texture(rng, shape, width) for width in (0.7, 1.5, 4))
    error = white * sum(0.002 * _texture(rng, shape, width) for width in (1, 3))
    for kernel in (lambda z, y, x: z * y, lambda z, y, x: z * x):
        error += convolved(0.012 * white * _texture(rng, shape, 2.5), kernel=kernel)
    error += 0.0015 * _texture(rng, shape, 0.6)  # Flow, motion and the like.
    source = places(shape, (1, 1, 1)) - np.multiply(shape, (-0.45, 0.35, 0))
    field = (
        convolved(chi)
        + model_error * error
        + background * sphere_field(source, shape[0] / 10, (1, 0, 0))
    )
    labels = np.select([ndimage.binary_erosion(tissue == t) for t in (1, 4)], [1, 2])
    return Subject(np.array([0, 0.8, 0.9, 1, 0.7])[tissue], field, chi, labels, (1, 1, 1), 0)
