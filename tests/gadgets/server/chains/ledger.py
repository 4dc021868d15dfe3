"""A user's gadget for the tests of the server."""

import os
import signal
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gadgets.images import make_image
from gadgets.stream import Notice, Progress, pass_header
from mrdio.readouts import Readouts


@dataclass(frozen=True)
class Ledger:
    """Makes an image of every ten readouts' first samples."""

    gain: float = 1.0
    fault: Literal["no", "raise", "die", "hang", "flood"] = "no"

    def __call__(self, stream):
        header = yield from pass_header(stream)
        yield Notice("Mind the ledger.")
        samples = []
        for message in stream:
            if not isinstance(message, Readouts):
                yield message
                continue
            self._fail()
            samples.extend(self.gain * message.data[:, 0, 0].real)
            about = {"header": header, "head": message.heads[0]}
            side = 1024 if self.fault == "flood" else 2
            yield make_image("T1", "ms", np.ones((1, side, side)), **about, preview=True)
            yield Progress("Counting", len(samples))
            while len(samples) >= 10:
                yield make_image("T1", "ms", np.reshape(samples[:10], (1, 2, 5)), **about)
                del samples[:10]

    def _fail(self):
        if self.fault == "raise":
            raise RuntimeError("out of ink")
        if self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fault == "hang":
            time.sleep(600)
