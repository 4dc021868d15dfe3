"""Coil compression."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.coil_data import CoilData, mix_readouts
from gadgets.stream import Message, Resolved, Stream
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.coils.mixing import coils_for_energy, principal_coils

_TRAINING_READOUTS = 512


@dataclass(frozen=True, kw_only=True)
class Compress:
    """Keep the virtual coils that hold the signal, by principal components.

    Each sum is compressed by its own components. Plain readouts are all compressed by those of
    the first 512, which are held back until then.
    """

    coils: int | None = setting(None, "Virtual coils to keep; auto goes by energy", minimum=1)
    energy: float = setting(
        0.995, "Share of the energy above the noise to keep", minimum=0.5, maximum=1
    )
    at_least: int = setting(8, "Fewest coils that auto keeps", minimum=1)

    def __call__(self, stream: Stream) -> Stream:
        for message in self._compress_readouts(stream):
            if isinstance(message, CoilData) and len(message.data) > (self.coils or self.at_least):
                matrix = yield from self._matrix(message.coil_samples(), message.noise is not None)
                message = message.mix_coils(matrix)
            yield message

    def _matrix(self, samples: NDArray, is_white: bool) -> Generator[Message, None, NDArray]:
        components, energies = principal_coils(samples)
        needed = coils_for_energy(energies, self.energy, is_white=is_white)
        matrix = components[: self.coils or max(needed, self.at_least)]
        yield Resolved("coils", len(matrix))
        return matrix

    def _compress_readouts(self, stream: Stream) -> Stream:
        held: list[Readouts] = []
        count = 0
        for message in stream:
            if not isinstance(message, Readouts):
                yield message
                continue
            held.append(message)
            count += int((~message.flagged(Flag.NOISE)).sum())
            if count >= _TRAINING_READOUTS:
                break
        signal = [batch.data[~batch.flagged(Flag.NOISE)] for batch in held]
        columns = [np.concatenate(data, axis=1) for data in signal if len(data)]
        matrix = None
        if columns and len(columns[0]) > (self.coils or self.at_least):
            matrix = yield from self._matrix(np.hstack(columns), is_white=False)
        for source in (held, stream):
            for message in source:
                if isinstance(message, Readouts) and matrix is not None:
                    fits = message.data.shape[1] == matrix.shape[1]
                    message = mix_readouts(message, matrix) if fits else message
                yield message
