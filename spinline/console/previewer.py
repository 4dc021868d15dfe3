"""A process that runs a scan's chain, over and over, on what has arrived so far.

After each round it writes the images as MRD messages, then a text with the number of readouts.
"""

import os
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

from gadgets.chain import Chain
from gadgets.images import is_preview
from gadgets.runner import run_chain
from gadgets.server.folder import INPUT
from mrdio.codec import decode, encode
from mrdio.messages import Config, ConfigText, Image, Text
from mrdio.readouts import Readouts
from mrdio.spool import SpoolReader
from mrdio.standard import Flag
from spinline.console.choices import Choices
from spinline.console.library import Record
from spinline.console.processes import take_orders

# Laid over the scan's own settings, where its chain has them.
_HASTE = {
    "annihilation.steps": 5,
    "gridding.steps": 20,
    "project.preview": 0,
    "rpca.coarse_steps": 12,
    "rpca.preview": 0,
    "rpca.steps": 2,
    "sense.steps": 20,
    "uncertainty.enabled": False,
}
_REST_SECONDS = 0.7
_GROWTH = 1.05


def main() -> None:
    orders, parent = take_orders()

    spool, used = Path(orders["folder"], INPUT), 0
    chain = _hasty_chain(spool.parent, [*map(Path, orders["chains"])])
    with os.fdopen(parent, "wb") as output:
        while True:
            if (size := spool.stat().st_size) > _GROWTH * used:
                used = size
                with suppress(Exception):  # Too little data as yet; the scan reports real faults.
                    _preview(chain, spool, size, output)
            time.sleep(_REST_SECONDS)


def _hasty_chain(folder: Path, folders: list[Path]) -> Chain:

    record, choices = Record(folder), Choices(folders, ())
    status, header = record.status(), record.opening.header
    chain = choices.chain(status["chain"], status["settings"], header)
    keys = {f"{stage.name}.{key}" for stage in chain.stages for key in stage.settings()}
    haste = {key: value for key, value in _HASTE.items() if key in keys}
    return choices.chain(status["chain"], status["settings"] | haste, header)


def _preview(chain: Chain, spool: Path, size: int, output: BinaryIO) -> None:

    readouts = 0

    def so_far() -> Iterator[object]:
        nonlocal readouts
        with closing(SpoolReader(spool)) as reader:
            while reader.offset < size and (block := reader.read_joined(4 << 20)):
                for message in decode(block):
                    if isinstance(message, Readouts):
                        readouts += int((~message.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA)).sum())
                    if not isinstance(message, Config | ConfigText | Text):
                        yield message

    made = run_chain(chain, so_far())
    images = [one for one in made if isinstance(one, Image) and not is_preview(one)]
    output.writelines([*map(encode, images), encode(Text(str(readouts)))])
    output.flush()


if __name__ == "__main__":
    main()
