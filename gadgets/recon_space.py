"""From the grid that was encoded to that of the images."""

import math

from numpy.typing import NDArray

from gadgets.intake.grid import check_matrix
from mrdio.header import Header
from recon.fourier import resize_centred, to_image, to_kspace


def to_recon_space(image: NDArray, header: Header) -> NDArray:
    """Return (..., z, y, x) images on the encoded grid as images on the recon grid.

    Fourier interpolation, which keeps their values and makes them complex, gives them the recon
    voxel size. They are then cropped, which removes oversampling.
    """
    encoded, recon = header.encoded, header.recon
    matrix = (recon.matrix[0] if encoded.matrix[0] > 1 else 1, *recon.matrix[1:])
    fine = tuple(map(_fine_size, encoded.matrix, encoded.fov, matrix, recon.fov))
    check_matrix(fine, "interpolated")
    if fine != encoded.matrix:
        gain = math.sqrt(math.prod(fine) / math.prod(encoded.matrix))
        image = to_image(resize_centred(to_kspace(image), fine)) * gain
    return image if fine == matrix else resize_centred(image, matrix)


def _fine_size(encoded: int, encoded_fov: float, recon: int, recon_fov: float) -> int:
    """Return the number of recon voxels that span the encoded field of view."""
    if encoded > 1 and encoded_fov > 0 and recon_fov > 0:
        return max(1, round(recon * encoded_fov / recon_fov))
    return max(encoded, recon)
