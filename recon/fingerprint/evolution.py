"""The compiled loops that follow the magnetisation from pulse to pulse.

Arrays are float32 (frame, tissue). Tissues run in the innermost loop, which the processor does
several at a time. A pulse turns +z towards +x.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_ONE, _HALF = np.float32(1), np.float32(0.5)
_FLOOR = np.float32(1e-20)  # Keeps fading states from becoming subnormal numbers, which are slow.


@_compiled
def phase_graph(
    start: NDArray, cos: NDArray, sin: NDArray, e1: NDArray, e2: NDArray, orders: int, out: NDArray
) -> None:
    """Write the FISP signal just after each pulse to `out`, following `orders` dephased states.

    `start` (tissue,) is Mz at the first pulse; `e1` and `e2` are the decays over each TR. With one
    pulse phase all states are real. F(k) is kept at row `origin + k`, so dephasing moves no data.
    """
    frames, tissues = out.shape
    f = np.zeros((frames + 2 * orders + 2, tissues), np.float32)
    z = np.zeros((orders + 1, tissues), np.float32)
    for i in range(tissues):
        z[0, i] = start[i]
    for n in range(frames):
        origin, c, s, d1, d2 = frames + orders - n, cos[n], sin[n], e1[n], e2[n]
        for i in range(tissues):
            mx, mz = f[origin, i], z[0, i]
            out[n, i] = mx * c[i] + mz * s[i]
            f[origin, i] = out[n, i] * d2[i]
            z[0, i] = _ONE + (mz * c[i] - mx * s[i] - _ONE) * d1[i]
        # Higher orders are still empty, or cannot come back before the last frame.
        for k in range(1, min(n, frames - n, orders) + 1):
            ahead, behind, stored = f[origin + k], f[origin - k], z[k]
            for i in range(tissues):
                mx, my = _HALF * (ahead[i] + behind[i]), _HALF * (ahead[i] - behind[i])
                mz = stored[i]
                turned = mx * c[i] + mz * s[i] + _FLOOR
                stored[i] = (mz * c[i] - mx * s[i]) * d1[i] + _FLOOR
                ahead[i], behind[i] = (turned + my) * d2[i], (turned - my) * d2[i]


@_compiled
def bloch(
    start: NDArray, cos: NDArray, sin: NDArray, e1: NDArray, turn: NDArray, out: NDArray
) -> None:
    """Write Mx + i My just after each pulse to `out`; complex64 `turn` multiplies it in each TR."""
    frames, tissues = out.shape
    mx, my, mz = np.zeros(tissues, np.float32), np.zeros(tissues, np.float32), start.copy()
    for n in range(frames):
        for i in range(tissues):
            x, y = mx[i] * cos[n, i] + mz[i] * sin[n, i], my[i]
            mz[i] = _ONE + (mz[i] * cos[n, i] - mx[i] * sin[n, i] - _ONE) * e1[n, i]
            out[n, i] = complex(x, y)
            along, across = turn[n, i].real, turn[n, i].imag
            mx[i], my[i] = x * along - y * across, x * across + y * along
