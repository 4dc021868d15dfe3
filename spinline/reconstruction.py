"""Reconstructs a stream of MRD messages, in this process or on a server."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain as concatenate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gadgets.chain import default_chain, load_chain
from gadgets.images import is_preview
from gadgets.runner import Report, run_chain
from gadgets.stream import NO_HEADER, Message
from mrdio.access import Access
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.text.settings import suggestion
from spinline.output.volumes import group_volumes


@dataclass(frozen=True)
class Result:
    """The outcome of a scan."""

    header: Header
    images: list[Image]  # Final images only, in physical units.
    report: Report

    def volume(self, quantity: str) -> NDArray:
        """Return a quantity as (z, y, x), or (frame, z, y, x) if it has echoes or repetitions."""
        volumes = {volume.name: volume for volume in group_volumes(self.images)}
        if quantity not in volumes:
            raise InputError(f"The result has no '{quantity}'. {suggestion(quantity, volumes)}")
        values = volumes[quantity].values()
        return np.asarray(values[0] if len(values) == 1 else values)


def reconstruct(
    messages: Iterable[Message],
    *,
    chain: str | Path | None = None,
    settings: Mapping[str, object] | None = None,
    server: str | None = None,
    watch: Callable[[Message], None] | None = None,
    origin: Mapping[str, object] | None = None,
    access: Access | None = None,
) -> Result:
    """Run `messages`, a header and then data, through a chain, and return its images.

    Args:
        messages: For example from `mrdio.read_recording`.
        chain: A chain's name or file; by default the one that the header asks for.
        settings: Values keyed "gadget.key".
        server: "tcp://HOST:PORT" (ZeroMQ) or "mrd://HOST:PORT"; by default this process.
        watch: Called with each message that leaves the chain: progress, warnings, images.
        origin: A note on the scan for the console of `server`; see docs/console.md.
        access: Keys, or a TLS certificate, for `server`; see docs/security.md.
    """
    stream = iter(messages)
    # A recorded stream may begin with config messages.
    header = next((message for message in stream if isinstance(message, Header)), None)
    if header is None:
        raise InputError(NO_HEADER)
    stream = concatenate([header], stream)
    if server is None:
        outputs = run_chain(
            load_chain(chain or default_chain(header), settings, header=header), stream
        )
    elif isinstance(chain, Path):
        raise InputError(
            f"A server runs only its own chains, so it cannot take the file {chain}. "
            "Start it with --chains and the file's folder, and give the chain's name."
        )
    else:
        from gadgets.remote import run_remote

        outputs = run_remote(
            server, stream, chain=chain, settings=settings, origin=origin, access=access
        )
    images, report = [], Report(str(chain or default_chain(header)), {})
    for message in outputs:
        if watch:
            watch(message)
        if isinstance(message, Image) and not is_preview(message):
            images.append(message)
        elif isinstance(message, Report):
            report = message
    if not images:
        raise InputError(f"The server at {server} sent no image. Look for the cause in its log.")
    return Result(header, images, report)
