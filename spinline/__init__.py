"""Streaming reconstruction of quantitative MR images from partial data."""

from typing import TYPE_CHECKING

from mrdio.lazy import lazy_exports

if TYPE_CHECKING:
    from spinline.output.results import write_result
    from spinline.reconstruction import Result, reconstruct

__all__ = ["Result", "reconstruct", "write_result"]
__getattr__ = lazy_exports(
    __name__,
    {"Result": "reconstruction", "reconstruct": "reconstruction", "write_result": "output.results"},
)
