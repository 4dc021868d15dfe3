"""Messages for the tests of streams and files."""

import numpy as np

from mrdio.header import Header
from mrdio.messages import Image, Waveform
from mrdio.readouts import Readouts
from mrdio.standard import ACQUISITION_HEAD, IMAGE_HEAD, WAVEFORM_HEAD, Flag
from tests.support import complex_noise

HEADER = Header("<ismrmrdHeader><patientName>Zoë 山田</patientName></ismrmrdHeader>")


def readouts(count=5, coils=2, samples=7, dimensions=0, seed=0):
    """Readouts with every byte of their heads at random."""
    rng = np.random.default_rng(seed)
    heads = rng.integers(0, 64, count * ACQUISITION_HEAD.itemsize, np.uint8).view(ACQUISITION_HEAD)
    heads["flags"] &= ~np.uint64(Flag.COMPRESSED)
    trajectory = rng.random((count, samples, dimensions))
    return Readouts.build(complex_noise(rng, count, coils, samples), trajectory, heads)


def image(kind="f4", series=1):
    head = np.zeros((), IMAGE_HEAD)
    head["image_series_index"] = series
    meta = {"Units": "µs <&>", "Axis1": ["1", "2"]}
    return Image(head, np.arange(24).astype(kind).reshape(1, 2, 3, 4), meta)


def waveform():
    return Waveform(np.zeros((), WAVEFORM_HEAD), np.arange(6, dtype=np.uint32).reshape(2, 3))


def rows(messages):
    """Each readout's bytes, however the readouts are batched."""
    return [
        (head.tobytes(), data.shape, data.tobytes(), trajectory.tobytes())
        for batch in messages
        if isinstance(batch, Readouts)
        for head, data, trajectory in zip(batch.heads, batch.data, batch.trajectory, strict=True)
    ]
