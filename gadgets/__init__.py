"""The gadget API, the built-in gadgets, chains of them, and the server."""

from gadgets.chain import load_chain
from gadgets.images import make_image
from gadgets.runner import GadgetError, Report, run_chain
from gadgets.stream import Message, Notice, Progress, Resolved, Stream, pass_header
from mrdio.text.settings import setting

__all__ = [
    "GadgetError",
    "Message",
    "Notice",
    "Progress",
    "Report",
    "Resolved",
    "Stream",
    "load_chain",
    "make_image",
    "pass_header",
    "run_chain",
    "setting",
]
