"""Matrix products too small or too thin to repay the copies that BLAS makes."""

from numpy.typing import NDArray

from recon.compiled import inner
from recon.compiled.lanes import BYTES, load_part, store_part, zeros


@inner
def multiply(left: NDArray, right: NDArray, out: NDArray) -> None:
    """Write `left @ right` to `out`, in single precision. Only `left` may have any strides."""
    last = len(left) - 1
    for i in range(0, len(left), 8):
        # Eight rows stay in registers. Past the end, the last one is made again.
        i1, i2, i3, i4 = min(i + 1, last), min(i + 2, last), min(i + 3, last), min(i + 4, last)
        i5, i6, i7 = min(i + 5, last), min(i + 6, last), min(i + 7, last)
        for j in range(0, right.shape[1], BYTES // right.itemsize):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros()
            for k in range(len(right)):
                row = load_part(right, (k, j))
                s0, s1 = s0 + left[i, k] * row, s1 + left[i1, k] * row
                s2, s3 = s2 + left[i2, k] * row, s3 + left[i3, k] * row
                s4, s5 = s4 + left[i4, k] * row, s5 + left[i5, k] * row
                s6, s7 = s6 + left[i6, k] * row, s7 + left[i7, k] * row
            store_part(out, (i, j), s0)
            store_part(out, (i1, j), s1)
            store_part(out, (i2, j), s2)
            store_part(out, (i3, j), s3)
            store_part(out, (i4, j), s4)
            store_part(out, (i5, j), s5)
            store_part(out, (i6, j), s6)
            store_part(out, (i7, j), s7)
