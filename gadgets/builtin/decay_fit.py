"""The mono-exponential fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.echo_train import EchoTrain
from gadgets.images import make_image
from gadgets.stream import Notice, Resolved, Stream
from mrdio.errors import InputError
from mrdio.text.settings import setting
from recon.annihilation.echoes import real_echoes, series_noise
from recon.annihilation.fitting import Decays, fit_decays

_POOR = 0.05  # A voxel's residual beyond the noise, as a share of its signal.
_MANY = 0.25  # Of the signal in the mask. In a head, the scalp's fat alone is over a tenth.


@dataclass(frozen=True, kw_only=True)
class DecayFit:
    """Fit amplitude × exp(-TE / T2) to each voxel, for `T2` and `amplitude`.

    `fit_error` is the residual over the signal. These are 0 where the signal is lost in the noise,
    or is as faint as ringing. `magnitude` is the first echo.
    """

    drop_first: bool = setting(False, "Leave out the first echo, which lacks stimulated echoes")
    mask: float = setting(10.0, "Least norm of a voxel's fitted train, over the noise", minimum=0)
    floor: float = setting(
        0.05, "Least first echo, as a share of the bright voxels'", minimum=0, maximum=1
    )
    noise: float | None = setting(None, "Standard deviation of an image's real part", minimum=0)
    coils: int = setting(1, "Coils in a magnitude's root sum of squares", minimum=1, maximum=256)

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            if isinstance(message, EchoTrain):
                yield from self._maps(message)
            else:
                yield message

    def _maps(self, train: EchoTrain) -> Stream:
        is_complex = np.iscomplexobj(train.images)
        values = real_echoes(train.images) if is_complex else train.images
        noise = next((known for known in (self.noise, train.noise) if known is not None), None)
        noise = series_noise(values) if noise is None else float(noise)
        yield Resolved("noise", noise)
        values, times = values[int(self.drop_first) :], train.times[int(self.drop_first) :]
        if np.ptp(times) == 0:
            raise InputError("Without the first echo only one is left. Unset decay_fit.drop_first.")
        is_modulus = not is_complex and values.min() >= 0
        decays = fit_decays(values, times, rician=noise * is_modulus, coils=self.coils)
        inside = decays.signal * np.sqrt(len(times)) > self.mask * noise
        first = decays.amplitude * np.exp(-times[0] / decays.t2.clip(1e-9))
        if inside.any():
            inside &= first >= self.floor * np.percentile(first[inside], 95)
        yield from _doubts(decays, inside, times, noise)
        for quantity, units, image in (
            ("magnitude", "a.u.", np.abs(train.images[0])),
            ("T2", "ms", decays.t2 * inside),
            ("amplitude", "a.u.", decays.amplitude * inside),
            ("fit_error", "", decays.residual * inside / np.where(inside, decays.signal, 1)),
        ):
            yield make_image(
                quantity,
                units,
                image,
                header=train.header,
                head=train.head,
                counters=train.counters,
            )


def _doubts(decays: Decays, inside: NDArray, times: NDArray, noise: float) -> Iterator[Notice]:
    if times[-1] < 1:
        yield Notice(
            f"The last echo time is {times[-1]:g} ms. If the header's times are in seconds, so is "
            "T2: store them in ms."
        )
    if not inside.any():
        yield Notice("A slice has no voxel above the noise, so its maps are 0. See decay_fit.mask.")
        return
    t2, signal, residual = decays.t2[inside], decays.signal[inside], decays.residual[inside]
    # Weighted by signal, so that faint ringing outside the object does not count.
    if np.average(residual > np.hypot(_POOR * signal, 2 * noise), weights=signal) > _MANY:
        yield Notice(
            f"The fit is poor: over {_MANY:.0%} of the signal misses one exponential by more than "
            f"{_POOR:.0%} (see fit_error). Check the echo times. For stimulated echoes set "
            "decay_fit.drop_first=true; for several pools use the chain 'relaxometry'."
        )
    is_beyond = (t2 < np.unique(times)[1] / 3) | (t2 > 10 * np.ptp(times))
    if np.average(is_beyond, weights=signal) > _MANY:
        yield Notice(
            f"Over {_MANY:.0%} of the signal decays too fast or too slowly for echoes from "
            f"{times[0]:g} to {times[-1]:g} ms, so its T2 is unreliable. Check the order of the "
            "echo times, or choose times that span the T2."
        )
