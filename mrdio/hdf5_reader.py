"""Reads ISMRMRD HDF5 files in batches."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from mrdio.codec import copy_heads, decode_header
from mrdio.errors import InputError
from mrdio.framing import MAX_IMAGE_BYTES, compressed_readouts, within
from mrdio.messages import Image, MrdMessage, Waveform
from mrdio.meta import meta_from_xml
from mrdio.readouts import Readouts
from mrdio.standard import IMAGE_HEAD, WAVEFORM_HEAD, Flag

_BATCH_BYTES = 16 << 20  # Each call into HDF5 has a cost; smaller batches read slower.
_MAX_ROWS = 2048
_SIZES = ("active_channels", "number_of_samples", "trajectory_dimensions")


def read_hdf5(path: Path) -> Iterator[MrdMessage]:
    """Yield the header, then the waveforms, the readouts and the images."""
    try:
        with _open(path) as file:
            group = _scan_group(file, path)
            xml = np.ravel(group["xml"][()])[0] if "xml" in group else "<ismrmrdHeader/>"
            yield decode_header(_as_bytes(xml))
            if _is_table(_member(group, "waveforms")):
                yield from _waveforms(group["waveforms"])
            if _is_table(_member(group, "data")):
                yield from _readouts(group["data"], path)
            for name in sorted(group, key=lambda name: (len(name), name)):
                if _is_series(group.get(name)):
                    yield from _images(group[name])
    except InputError:
        raise
    except (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated or damaged, or is still being written ({error}). "
            "Copy it again from where it was recorded."
        ) from error


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:  # Network shares, and viewers that hold the file, refuse the lock.
        return h5py.File(path, "r", locking=False)


def _scan_group(file: h5py.File, path: Path) -> h5py.Group:
    groups = [group for group in _groups(file, depth=3) if "xml" in group]
    scans = [group for group in groups if _is_table(_member(group, "data"))] or groups
    scans = scans or [*filter(_holds_images_only, _groups(file, depth=3))]
    scans = [group for group in scans if group.name == "/dataset"] or scans
    if len(scans) == 1:
        return scans[0]
    if scans:
        raise InputError(
            f"{path} holds several scans: {', '.join(group.name for group in scans)}. Copy one "
            "to a file of its own: h5copy -i FILE -o NEW.h5 -s GROUP -d dataset."
        )
    if "kspace" in file:
        raise InputError(
            f"{path} is a fastMRI file: it holds a k-space array, not MRD acquisitions. "
            "Convert it to ISMRMRD, or use the scan's original raw data."
        )
    raise InputError(
        f"{path} is an HDF5 file, but no group in it has an MRD header (a dataset 'xml'). "
        "Give an ISMRMRD file."
    )


def _groups(group: h5py.Group, depth: int) -> Iterator[h5py.Group]:
    yield group
    for name in group if depth else ():
        if isinstance(group.get(name), h5py.Group):
            yield from _groups(group[name], depth - 1)


def _member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    # A failed lookup reads HDF5's error stack, which a garbage collection can overwrite meanwhile.
    return group.get(name) if name in group else None


def _is_table(node: object) -> bool:
    return isinstance(node, h5py.Dataset) and {"head", "data"} <= set(node.dtype.names or ())


def _is_series(node: object) -> bool:
    return isinstance(node, h5py.Group) and {"header", "data"} <= set(node)


def _holds_images_only(group: h5py.Group) -> bool:
    """Clients of other servers store the images that they get with no header."""
    return "data" not in group and any(_is_series(group.get(name)) for name in group)


def _as_bytes(text: str | bytes) -> bytes:
    return text.encode() if isinstance(text, str) else bytes(text)


def _readouts(table: h5py.Dataset, path: Path) -> Iterator[Readouts]:
    start, step = 0, 8
    while start < len(table):
        rows = table[start : start + step].ravel()
        heads = copy_heads(rows["head"])
        if (heads["flags"] & np.uint64(Flag.COMPRESSED)).any():
            raise compressed_readouts()
        sizes = np.stack([heads[name] for name in _SIZES], axis=1).astype(np.int64)
        changes = np.flatnonzero((sizes[1:] != sizes[:-1]).any(axis=1)) + 1
        for first, end in pairwise([0, *changes, len(rows)]):
            channels, samples, dimensions = sizes[first].tolist()
            run, where = rows[first:end], f"{path}, from readout {start + first} on,"
            data = _stack(run["data"], (channels, 2 * samples), where).view(np.complex64)
            if dimensions:
                trajectory = _stack(run["traj"], (samples, dimensions), where)
            else:
                trajectory = np.zeros((len(run), samples, 0), np.float32)
            yield Readouts(heads[first:end], data, trajectory)
        largest = int((sizes[:, 1] * (8 * sizes[:, 0] + 4 * sizes[:, 2])).max())
        start += step
        step = max(1, min(_BATCH_BYTES // (largest + heads.itemsize), 8 * step, _MAX_ROWS))


def _stack(cells: NDArray, shape: tuple[int, int], where: str) -> NDArray:
    found = set(map(len, cells))
    if found != {shape[0] * shape[1]}:
        raise InputError(
            f"{where} stores {sorted(found)[:4]} numbers where the heads declare "
            f"{shape[0] * shape[1]}. It is damaged: copy or convert it again."
        )
    return np.concatenate(cells.tolist(), dtype=np.float32).reshape(len(cells), *shape)


def _waveforms(table: h5py.Dataset) -> Iterator[Waveform]:
    step = 64
    for start in range(0, len(table), step):
        rows = table[start : start + step].ravel()
        heads = copy_heads(rows["head"], WAVEFORM_HEAD)
        for row, samples in enumerate(rows["data"]):
            head = heads[row, ...]
            yield Waveform(head, samples.reshape(head["channels"], head["number_of_samples"]))


def _images(series: h5py.Group) -> Iterator[Image]:
    stack, attributes = series["data"], _member(series, "attributes")
    within(stack.nbytes // max(len(stack), 1), MAX_IMAGE_BYTES, "An image")
    for number in range(len(stack)):
        pixels = stack[number]
        if pixels.dtype.names:
            pixels = pixels["real"] + 1j * pixels["imag"]
        head = copy_heads(series["header"][number : number + 1], IMAGE_HEAD).reshape(())
        xml = b"" if attributes is None else _as_bytes(attributes[number])
        yield Image(head, np.array(pixels, ndmin=4, copy=None), meta_from_xml(xml))
