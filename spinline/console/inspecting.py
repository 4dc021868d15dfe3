"""The spectrum and the fingerprint of a voxel or a region, from what the chain left behind."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadgets.inspection import inspection_stem
from gadgets.server.traces import INSPECTION, TRACE_VERSION
from mrdio.errors import InputError, newer_format
from mrdio.messages import Image
from recon.relaxometry.peaks import find_peaks, geometric_means
from recon.subspace.voxels import Inverter

Arrays = Mapping[str, NDArray]


def inspect(folder: Path, image: Image, z: int, voxels: list[int]) -> dict[str, Any]:
    """Return each kind of finding for `voxels`, flat indices into the plane `z` of `image`.

    A kind is None if none of the voxels has signal, and absent if the chain does not make it.
    """
    shape, findings = image.data.shape[1:], {}
    if not (voxels and all(type(at) is int and 0 <= at < shape[1] * shape[2] for at in voxels)):
        raise InputError("The region is not inside the image. Draw it again.")
    for kind, find in (("spectrum", _spectrum), ("fingerprint", _fingerprint)):
        path = folder / INSPECTION / f"{inspection_stem(kind, image.head)}.npz"
        arrays = _load(path) if path.exists() else None
        if arrays and arrays["mask"].shape == shape:
            chosen = np.zeros(shape, bool)
            chosen[z].flat[voxels] = True
            rows = np.flatnonzero(chosen[arrays["mask"]])
            labels = {key: arrays[key].tolist() for key in ("names", "units")}
            findings[kind] = labels | find(arrays, rows) if len(rows) else None
    return findings


@lru_cache(maxsize=2)
def _load(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as file:
        if (found := file["format_version"]) != TRACE_VERSION:
            raise newer_format(path.name, found, TRACE_VERSION)
        return dict(file)


def _spectrum(arrays: Arrays, rows: NDArray) -> dict[str, Any]:
    """One voxel is solved as it was for the maps, and several as `ilt` solves a region."""
    scope = "voxel" if len(rows) == 1 else "region"
    grids, *parts = (arrays[f"{scope}_{key}"] for key in ("grids", "weights", "kernel", "prior"))
    inverter = Inverter(tuple(grids), *parts)
    voxels = arrays["coefficients"][rows].astype(float) / arrays["unit"]
    rule = arrays["rule"].item() if scope == "region" else float(arrays["alphas"][rows[0]])
    spectrum = inverter.solve_mean(voxels, rule) * arrays["unit"]
    return {
        "voxels": len(rows),
        "grids": grids.tolist(),
        "fractions": (spectrum / (spectrum.sum() or 1)).ravel().tolist(),
        "means": geometric_means(spectrum, inverter.grids).tolist(),
        "peaks": list(map(asdict, find_peaks(spectrum, inverter.grids))),
    }


def _fingerprint(arrays: Arrays, rows: NDArray) -> dict[str, Any]:
    """Return the mean signal and the mean of its entries, each scaled to fit its voxel."""
    entries = arrays["entry"][rows]
    voxels, atoms = arrays["coefficients"][rows].astype(complex), arrays["atoms"][entries]
    densities = np.sum(atoms.conj() * voxels, axis=1) / np.sum(np.abs(atoms) ** 2, axis=1)
    turned = voxels * np.exp(-1j * np.angle(densities))[:, None]  # Else phases would cancel.
    fitted = atoms * np.abs(densities)[:, None]
    signals = np.stack([turned.mean(axis=0), fitted.mean(axis=0)]) @ arrays["basis"].T
    is_complex = np.iscomplexobj(atoms)
    measured, matched = (np.abs(signals) if is_complex else signals.real).tolist()
    return {
        "voxels": len(rows),
        "part": "magnitude" if is_complex else "signal",
        "measured": measured,
        "matched": matched,
        "values": np.median(arrays["values"][rows], axis=0).tolist(),
        "entry": np.median(arrays["atom_values"][entries], axis=0).tolist(),
        "quality": float(np.median(arrays["quality"][rows])),
    }
