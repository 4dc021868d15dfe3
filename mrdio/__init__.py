"""MRD messages and headers, and their bytes on ZeroMQ, TCP and disk."""

from typing import TYPE_CHECKING

from mrdio.errors import InputError
from mrdio.lazy import lazy_exports

if TYPE_CHECKING:
    from mrdio.access import Access
    from mrdio.header import Header
    from mrdio.messages import Image
    from mrdio.readouts import Readouts
    from mrdio.recording import RecordingWriter, read_recording
    from mrdio.standard import Flag

__all__ = [
    "Access",
    "Flag",
    "Header",
    "Image",
    "InputError",
    "Readouts",
    "RecordingWriter",
    "read_recording",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "Access": "access",
        "Flag": "standard",
        "Header": "header",
        "Image": "messages",
        "Readouts": "readouts",
        "RecordingWriter": "recording",
        "read_recording": "recording",
    },
)
