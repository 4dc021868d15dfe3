"""Small simulated scans near metal."""

from functools import cache

from gadgets.images import is_preview
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from sequencer.loading import as_table, from_table, load_protocol
from sequencer.simulation.system import simulate
from tests.scans import reconstruct

_SMALL = {
    "msi": {"matrix": [13, 41, 7], "fov": [64, 82, 21]},
    "joint": {"matrix": [31, 37, 5], "fov": [66, 79, 15]},
}


@cache
def small_scan(kind, **changes):
    """Return the built-in protocol on a small, odd matrix, and its scan."""
    table = as_table(load_protocol(kind))
    table["geometry"] |= _SMALL[kind]
    table["bins"]["count"], table["simulation"]["coils"] = table["geometry"]["matrix"][2], 4
    table["implant"] |= {"radius": 5, "susceptibility": 50}
    protocol = from_table(
        table | {"acceleration": 6 if kind == "msi" else 48} | changes, folder=None
    )
    return protocol, list(simulate(protocol))


def run(messages, chain="msi", **settings):
    """Return each quantity's final (z, y, x) values, and the warnings. Settings are rpca's."""
    named = {f"rpca.{key}": value for key, value in settings.items()}
    images, warnings = reconstruct(messages, named, chain)
    return {one.meta["Quantity"]: one.data[0] for one in images if not is_preview(one)}, warnings


def with_readouts(messages, change):
    return [change(one) if isinstance(one, Readouts) else one for one in messages]


def keeping(messages, wanted):
    """Return the scan with its noise scans, and the readouts for which `wanted(batch)` is true."""
    kept = with_readouts(messages, lambda one: one[one.flagged(Flag.NOISE) | wanted(one)])
    return [one for one in kept if not isinstance(one, Readouts) or len(one)]
