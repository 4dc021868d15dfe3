"""The compiled loops that follow the magnetisation from pulse to pulse.

Arrays are in single precision. A pulse turns +z towards +x.
"""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_FLOOR = np.float32(1e-20)  # Keeps fading states from becoming subnormal numbers, which are slow.


@compiled
def phase_graph(
    start: NDArray, cos: NDArray, sin: NDArray, e1: NDArray, e2: NDArray, orders: int, out: NDArray
) -> None:
    """Write the FISP signal just after each pulse to `out`, following `orders` dephased states.

    `start` (tissue,) is Mz at the first pulse. The others are (frame, tissue), so the processor
    does several tissues at a time; `e1` and `e2` are the decays over each TR. With one pulse phase
    all states are real. F(k) is kept at row `origin + k`, so dephasing moves no data.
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


@compiled
def bloch(
    start: NDArray,
    pulse: NDArray,
    e1: NDArray,
    e2: NDArray,
    turn: NDArray,
    rows: NDArray,
    out: NDArray,
) -> None:
    """Add Mx + i My at each bSSFP echo to `out`, (tissue, frame).

    Tissues share few values, so their factors are in tables, of which `rows` (tissue, 4) picks:
    `pulse` is exp(i flip) and `e1` the decay over TR, (value, frame); the decay `e2` and the
    precession `turn` are (value, 2, frame), over TR and over TE.
    """
    for tissue in range(len(out)):
        angle, d1 = pulse[rows[tissue, 0]], e1[rows[tissue, 1]]
        d2, spin = e2[rows[tissue, 2]], turn[rows[tissue, 3]]
        mx, my, mz = _ZERO, _ZERO, start[tissue]
        for n in range(out.shape[1]):
            cos, sin = angle[n].real, angle[n].imag
            x, y = mx * cos + mz * sin, my
            mz = _ONE + (mz * cos - mx * sin - _ONE) * d1[n]
            along, across = d2[1, n] * spin[1, n].real, d2[1, n] * spin[1, n].imag
            out[tissue, n] += complex(x * along - y * across, x * across + y * along)
            along, across = d2[0, n] * spin[0, n].real, d2[0, n] * spin[0, n].imag
            mx, my = x * along - y * across + _FLOOR, x * across + y * along + _FLOOR
