"""Removal of readout oversampling."""

from dataclasses import dataclass

import numpy as np

from gadgets.intake.grid import has_grid, measured_samples
from gadgets.stream import Stream, take_header
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from recon.fourier import resize_centred, to_image, to_kspace


@dataclass(frozen=True, kw_only=True)
class Oversampling:
    """Crop Cartesian readouts to the field of view of the images.

    Image values and the noise of a sample stay as they are, and so does sample_time_us, from
    which that noise is worked out.
    """

    def __call__(self, stream: Stream) -> Stream:
        header = yield from take_header(stream)
        is_cartesian = has_grid(header) and header.trajectory == "cartesian"
        if not is_cartesian or (width := _needed_width(header)) >= header.encoded.matrix[2]:
            yield header
            yield from stream
            return
        depth, height, length = header.encoded.fov
        fov = {"x": length * width / header.encoded.matrix[2], "y": height, "z": depth}
        space = "encoding/encodedSpace"
        yield header.replacing({f"{space}/matrixSize/x": width, f"{space}/fieldOfView_mm": fov})
        for message in stream:
            if isinstance(message, Readouts) and not message.flagged(Flag.NOISE).all():
                message = _cropped(message, width)
            yield message


def _needed_width(header: Header) -> int:
    encoded, recon = header.encoded, header.recon
    if encoded.fov[2] > 0 and recon.fov[2] > 0:
        return max(1, round(encoded.matrix[2] * recon.fov[2] / encoded.fov[2]))
    return recon.matrix[2]


def _cropped(readouts: Readouts, width: int) -> Readouts:
    full = readouts.data.shape[2]
    data = to_kspace(resize_centred(to_image(readouts.data, (-1,)), (width,)), (-1,))
    cropped = Readouts.build(data, heads=readouts.heads)
    cropped.heads["center_sample"] = width // 2
    if readouts.heads["discard_pre"].any() or readouts.heads["discard_post"].any():
        nearest = np.rint((np.arange(width) - width // 2) * full / width).astype(int) + full // 2
        measured = measured_samples(readouts)[:, nearest.clip(0, full - 1)]
        cropped.heads["discard_pre"] = measured.argmax(axis=1)
        cropped.heads["discard_post"] = measured[:, ::-1].argmax(axis=1)
        cropped.data[...] *= measured[:, None]
    return cropped
