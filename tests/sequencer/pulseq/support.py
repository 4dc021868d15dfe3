"""Small versions of the built-in protocols, and their plans."""

import numpy as np

from gadgets.plan import Plan, apply_plan
from sequencer.loading import as_table, from_table, load_protocol
from sequencer.protocol import times_unchecked
from sequencer.pulseq.export import Playable
from spinline.output.plan import write_plan
from spinline.reconstruction import reconstruct
from tests.sequencer.pulseq.bloch import Disc

DISCS = (
    Disc(t1=500, t2=45, x=-0.24, y=-0.2),
    Disc(t1=900, t2=75, x=0.24, y=-0.2),
    Disc(t1=1400, t2=120, y=0.24),
)


def spaced(kernel, first, last, count, spacing="linear"):
    axis = {"first": first, "last": last, "count": count, "spacing": spacing}
    return {"kernel": kernel, **axis} if kernel else axis


def changed(name, **changes):
    """Return a built-in protocol as `plan` loads it. Sections are merged, and lists replaced."""
    table = as_table(load_protocol(name))
    for key, value in changes.items():
        table[key] = table[key] | value if key in ("geometry", "hardware", "bins") else value
    with times_unchecked():
        return from_table({k: v for k, v in table.items() if v is not None}, folder=None)


def write(protocol, folder):
    """Write a plan; returns the load and the protocol that is played."""
    playable = Playable.of(protocol)
    played = playable.program.protocol
    folder.mkdir(exist_ok=True)
    write_plan(played, played.shots(), playable.header(), folder)
    return playable.write(played.shots(), folder), played


def replay(messages, folder, settings=None):
    return reconstruct(apply_plan(Plan.read(folder), messages), settings=settings)


def medians(image, discs=DISCS):
    """Return the median of a (y, x) map well inside each disc."""
    y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in image.shape))
    return np.array([np.median(image[np.hypot(x - d.x, y - d.y) < 0.6 * d.radius]) for d in discs])
