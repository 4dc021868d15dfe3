"""Images as a scanner's console shows them: integers, with a rescale back to physical values."""

import numpy as np
from numpy.typing import NDArray

from gadgets.images import is_preview
from mrdio.header import Header
from mrdio.messages import Image

_DEFAULT_BITS = 12
_WHOLE_WINDOW = 20  # A narrower window would suffer from being rounded to whole numbers.


def stored_bits(header: Header) -> int:
    asked = header.user_numbers("BitsStored")
    return int(asked[0]) if asked and 8 <= asked[0] <= 16 else _DEFAULT_BITS


def for_console(image: Image, bits: int) -> Image:
    """Return the image with the attributes that consoles read, in `bits`-bit integers.

    RescaleSlope × pixel + RescaleIntercept is then the value, to within half a slope.
    """
    values = image.data
    quantity, units = (str(image.meta.get(name, "")) for name in ("Quantity", "Units"))
    series = f"{quantity}_preview" if is_preview(image) else quantity
    comment = f"{quantity} ({units})" if units else quantity
    meta: dict[str, str | list[str]] = {
        "DataRole": "Image" if quantity == "magnitude" else ["Image", "Quantitative"],
        "SeriesDescription": series,
        "SequenceDescriptionAdditional": series,
        "ImageComments": comment,
        "ImageComment": comment,
        "ImageRowDir": [f"{cosine:.8f}" for cosine in image.head["read_dir"]],
        "ImageColumnDir": [f"{cosine:.8f}" for cosine in image.head["phase_dir"]],
        "Keep_image_geometry": "1",
    }
    if values.dtype.kind != "f" or not values.size or not np.isfinite(values).all():
        return Image(image.head, values, meta | image.meta)
    slope, intercept = _rescale(values, 2**bits - 1)
    levels = np.rint((values.astype(np.float64) - float(intercept)) / float(slope))
    rescale = {"RescaleSlope": slope, "RescaleIntercept": intercept}
    return Image(
        image.head, levels.astype(np.uint16), meta | _window(values) | image.meta | rescale
    )


def _rescale(values: NDArray, top: int) -> tuple[str, str]:
    """Return slope and intercept as text short enough for DICOM. Zero falls on a level."""
    low, high = min(float(values.min()), 0.0), max(float(values.max()), 0.0)
    steps = top - 1 if low < 0 else top
    slope = f"{(high - low) / steps * 1.0001 or 1:.5g}"  # The margin outweighs the rounding.
    return slope, f"{np.floor(low / float(slope)) * float(slope):.10g}"


def _window(values: NDArray) -> dict[str, str]:
    """A window on all but the extremes of the object; masked background does not count."""
    shown = values[values != 0]
    low, high = np.percentile(shown, [0.5, 99.5]).tolist() if shown.size else (0.0, 1.0)
    low, high = min(low, 0.0), max(high, 0.0)
    centre, width = (low + high) / 2, high - low
    form = ".0f" if _WHOLE_WINDOW <= width < 1e15 else ".6g"
    return {"WindowCenter": format(centre, form), "WindowWidth": format(width, form)}
