"""MRD messages and headers, and their bytes on ZeroMQ, TCP and disk."""

from mrdio.access import Access
from mrdio.errors import InputError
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
