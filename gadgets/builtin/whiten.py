"""Noise whitening."""

from collections import Counter, defaultdict
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.coil_data import CoilData, mix_readouts
from gadgets.stream import Message, Notice, Resolved, Stream, pass_header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.coils.mixing import coil_products, whitening_matrix

_Whitening = tuple[NDArray, float]  # The matrix, and the noise that it leaves.


@dataclass(frozen=True, kw_only=True)
class Whiten:
    """Make the coils' noise equal and independent, from the noise scans, and record its level.

    It consumes the noise scans. Without any, data pass unchanged. Sums use every noise scan that
    has arrived; plain readouts, which must all be mixed alike, use those ahead of the first.
    """

    enabled: bool = setting(True, "Use the noise scans")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        bandwidth = header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        scans = _NoiseScans(bandwidth if bandwidth and 0.5 <= bandwidth <= 1 else 1.0)
        has_begun, fixed = False, None
        for message in stream:
            if isinstance(message, CoilData):
                found = yield from scans.whitening(len(message.data), message.head)
                yield replace(message.mix_coils(found[0]), noise=found[1]) if found else message
            elif isinstance(message, Readouts):
                is_noise = message.flagged(Flag.NOISE)
                if self.enabled and is_noise.any():
                    scans.add(message[is_noise])
                    if has_begun:
                        yield Notice("Noise scans that follow image data are not used.")
                if is_noise.all():
                    continue
                signal = message[~is_noise] if is_noise.any() else message
                if not has_begun:
                    fixed = yield from scans.whitening(signal.data.shape[1], signal.heads[0])
                    has_begun = True
                yield mix_readouts(signal, fixed[0]) if fixed else signal
            else:
                yield message


class _NoiseScans:
    """Sums of noise products, by channel count and dwell time."""

    def __init__(self, bandwidth: float) -> None:
        self._bandwidth = bandwidth  # The receiver's filter passes this share of white noise.
        self._products: dict[tuple[int, float], NDArray] = defaultdict(lambda: np.zeros(()))
        self._counts: Counter[int] = Counter()

    def add(self, scans: Readouts) -> None:
        channels, dwells = scans.data.shape[1], scans.heads["sample_time_us"]
        dwells = np.where(np.isfinite(dwells), dwells, 0)
        for dwell in np.unique(dwells).tolist():
            samples = scans.data[dwells == dwell].swapaxes(0, 1).reshape(channels, -1)
            key = channels, dwell
            self._products[key] = self._products[key] + coil_products(samples)
            self._counts[channels] += int(samples.any(axis=0).sum())

    def whitening(
        self, channels: int, head: NDArray
    ) -> Generator[Message, None, _Whitening | None]:
        """Return the whitening for data like the readout with `head`, if there is noise for it."""
        count, dwell = self._counts[channels], float(head["sample_time_us"])
        if not count:
            if self._counts.total():
                yield Notice(f"No noise scan has the data's {channels} channels, so none is used.")
            return None
        # Variance goes as bandwidth. A dwell time of 0 is one that the writer left out.
        products = sum(
            summed * (theirs / dwell if theirs > 0 and dwell > 0 else 1)
            for (coils, theirs), summed in self._products.items()
            if coils == channels
        )
        matrix, noise = whitening_matrix(np.asarray(products) / (count * self._bandwidth), count)
        if dead := np.flatnonzero(~matrix.any(axis=0)).tolist():
            yield Notice(f"Channels {dead} (from 0) are silent in the noise scans and left out.")
        yield Resolved("noise", noise)
        return matrix, noise
