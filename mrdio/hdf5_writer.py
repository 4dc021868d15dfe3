"""Writes ISMRMRD HDF5 files in batches."""

import time
from pathlib import Path
from typing import Self

import h5py
import numpy as np
from numpy.typing import NDArray

from mrdio.codec import fitted_heads, image_parts, waveform_parts
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image, Waveform
from mrdio.readouts import Readouts
from mrdio.reservation import Reservation
from mrdio.standard import ismrmrd

_ASCII = h5py.string_dtype("ascii")  # The C library reads no text typed as UTF-8.
_FLUSH_SECONDS = 1.0
_INDEX_BYTES = 16 << 10  # What HDF5 may add to its trees and heaps with each write.


class RecordingWriter:
    """Creates an ISMRMRD file, with the group "dataset", in place of any file at `path`.

    A write that finds the disk full raises OSError, and the file closes whole without it.
    """

    def __init__(self, path: str | Path) -> None:
        self._room = Reservation(Path(path))
        self._file = h5py.File(path, "w")
        self._group = self._file.create_group("dataset")
        self._tables: dict[str, h5py.Dataset] = {}
        self._flushed = time.monotonic()
        self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.flush()
            size = self._file.id.get_filesize()  # Closing a flushed file adds nothing to it.
            self._file.close()
            self._room.release(size)

    def write(self, message: object) -> None:
        """Store a header, readouts, an image or a waveform. A file has no place for the rest."""
        match message:
            case Header():
                self._reserve(len(message.xml.encode("ascii", "xmlcharrefreplace")))
                xml = self._group.require_dataset("xml", (1,), _ASCII)
                xml[0] = message.xml.split("\0")[0].encode("ascii", "xmlcharrefreplace")
            case Readouts() if len(message):
                self._write_readouts(message)
            case Image():
                self._write_image(message)
            case Waveform():
                head, samples = waveform_parts(message)
                self._reserve(samples.nbytes)
                row = np.zeros(1, ismrmrd.hdf5.waveform_dtype)
                row["head"], row["data"][0] = head, samples.ravel()
                self._append("waveforms", row)
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:  # So that a crash costs little.
            self._file.flush()
            self._flushed = time.monotonic()
            self._room.restart(self._file.id.get_filesize())

    def _reserve(self, size: int) -> None:
        self._room.add(2 * size + _INDEX_BYTES)  # A heap of samples may be half empty.

    def _write_readouts(self, readouts: Readouts) -> None:
        rows = np.zeros(len(readouts), ismrmrd.hdf5.acquisition_dtype)
        rows["head"] = fitted_heads(readouts)
        arrays = {
            "data": np.ascontiguousarray(readouts.data, np.complex64).view(np.float32),
            "traj": np.ascontiguousarray(readouts.trajectory, np.float32),
        }
        for name, values in arrays.items():
            rows[name] = np.fromiter((row.ravel() for row in values), object, len(rows))
        self._reserve(rows.nbytes + sum(values.nbytes for values in arrays.values()))
        self._append("data", rows)

    def _write_image(self, image: Image) -> None:
        head, pixels, xml = image_parts(image)
        series = f"image_{head['image_series_index']}"
        stored = np.ascontiguousarray(pixels).view(ismrmrd.hdf5.get_arrayhdf5type(pixels.dtype))
        earlier = self._tables.get(f"{series}/data")
        if earlier is not None and (earlier.shape[1:], earlier.dtype) != (
            stored.shape,
            stored.dtype,
        ):
            raise InputError(
                f"The series {series} holds {earlier.dtype} images of shape {earlier.shape[1:]}, "
                f"not {stored.dtype} of {stored.shape}. Give this one its own image_series_index."
            )
        self._reserve(stored.nbytes + len(xml))
        self._append(f"{series}/data", stored[None])
        self._append(f"{series}/header", head.reshape(1))
        self._append(f"{series}/attributes", np.array([xml], _ASCII))

    def _append(self, name: str, rows: NDArray) -> None:
        if name not in self._tables:
            shape = rows.shape[1:]
            chunk = (1, 1, 1, *shape[2:]) if shape else (64 if name == "data" else 8,)
            self._tables[name] = self._group.create_dataset(
                name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunk
            )
        table = self._tables[name]
        start = len(table)
        table.resize(start + len(rows), axis=0)
        table[start:] = rows
