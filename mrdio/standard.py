"""The ismrmrd package, imported without its side effect, and the layouts and flags it defines."""

import warnings
from enum import IntFlag

import numpy as np

with warnings.catch_warnings():  # Its import rewrites the process-wide warning filters.
    import ismrmrd

ACQUISITION_HEAD: np.dtype = ismrmrd.hdf5.acquisition_header_dtype
IMAGE_HEAD: np.dtype = ismrmrd.hdf5.image_header_dtype
WAVEFORM_HEAD: np.dtype = ismrmrd.hdf5.waveform_header_dtype

# Not ismrmrd's own table, which takes the 32-bit type 4 for 64 bits.
PIXEL_TYPES = {
    code: np.dtype(name)
    for code, name in enumerate(["<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"], start=1)
}


def _bits(*numbers: int) -> int:
    return sum(1 << (number - 1) for number in numbers)


class Flag(IntFlag):
    """Masks for the `flags` field of an acquisition's head."""

    FIRST_IN_SLICE = _bits(ismrmrd.ACQ_FIRST_IN_SLICE)
    LAST_IN_SLICE = _bits(ismrmrd.ACQ_LAST_IN_SLICE)
    LAST_IN_REPETITION = _bits(ismrmrd.ACQ_LAST_IN_REPETITION)
    LAST_IN_MEASUREMENT = _bits(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    NOISE = _bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    CALIBRATION = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    CALIBRATION_AND_IMAGING = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    REVERSE = _bits(ismrmrd.ACQ_IS_REVERSE)
    # Navigator, phase correction, feedback, dummy, surface-coil and phase-stabilisation readouts.
    NOT_IMAGE_DATA = _bits(23, 24, 26, 27, 28, 29, 30, 31)
    COMPRESSED = _bits(53, 54, 55, 56)
