"""The magnetisation of pools under ideal pulses, stepped through one shot."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from sequencer.simulation.settings import Tissue

Encoding = tuple[str, NDArray]  # A kernel's name and its value in each readout.


def echo_amplitude(tissue: Tissue, encodings: Sequence[Encoding], rest: NDArray) -> NDArray:
    """Return the tissue's signal in each readout, summed over its pools.

    An echo train leaves no longitudinal magnetisation. It regrows for `rest` ms, (readout,),
    and then meets the `encodings` in turn. A second recovery weights the stored result of the
    first, as phase cycling makes it do.
    """
    density, t1, t2, diffusivity = tissue.pools()[:, :, None]
    start = _recover(0.0, rest, t1)
    amplitude, has_recovered = np.ones_like(start), False
    for kernel, value in encodings:
        if kernel == "t2":
            amplitude *= np.exp(-value / t2)
        elif kernel == "storage":  # Along z, with what recovers meanwhile cycled away.
            amplitude *= np.exp(-value / t1)
        elif kernel == "diffusion":
            amplitude *= np.exp(-value * diffusivity)
        else:
            before = 1.0 if has_recovered else start
            amplitude *= _recover(-before if kernel == "ir" else 0.0, value, t1)
            has_recovered = True
    return np.sum(density * amplitude * (1.0 if has_recovered else start), axis=0)


def geometric_means(tissue: Tissue) -> Mapping[str, float]:
    """Return T1, T2 and D, each averaged over the pools' logarithms by density."""
    density, *values = tissue.pools()
    means = np.exp(np.log(values) @ density / density.sum())
    return dict(zip(("T1", "T2", "D"), means, strict=True))


def _recover(start: NDArray | float, time: NDArray, t1: NDArray) -> NDArray:
    """Solve dMz/dt = (1 - Mz) / T1."""
    return start + (start - 1) * np.expm1(-time / t1)
