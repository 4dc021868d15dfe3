"""What a header or a client asks for is held to limits before memory or time goes into it."""

import dataclasses
import math
import pkgutil
import tracemalloc
import typing
from pathlib import Path

import pytest

from gadgets import builtin, load_chain, run_chain
from gadgets.chain import chain_files
from gadgets.registry import find_gadget
from gadgets.runner import USER_ERRORS
from mrdio.text.settings import about
from tests.scans import lines, phantom_kspace, scan_header

LISTS = {"TR": [12.0] * 9, "TE": [*range(2, 11)], "TI": [20, 200, 900], "flipAngle_deg": [30] * 9}
LISTS["diffusion"] = [{"gradientDirection": {"rl": 1, "ap": 0, "fh": 0}, "bvalue": 0}] * 2

# Whole numbers count things, so each has a maximum, unless it is listed here with its reason.
UNBOUNDED_COUNTS = {
    "cut to what the data has": {
        "completion.rank", "compress.at_least", "compress.coils", "gridding.rank", "rpca.slab",
    },
    "a larger value is less work": {"project.preview", "rpca.preview"},
    "the gadget limits the size that follows": {"annihilation.filter", "dictionary.rank"},
}  # fmt: skip


def refusal(chain, header, settings=None, data=()):
    """Return the error's text, having checked that under 100 MB was ever allocated."""
    load_chain(chain)  # Imports are not counted.
    tracemalloc.start()
    try:
        with pytest.raises(USER_ERRORS) as caught:
            list(run_chain(load_chain(chain, settings, remote=True), [header, *data]))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize("chain", chain_files())
@pytest.mark.parametrize("space", ["encodedSpace", "reconSpace"])
def test_every_chain_refuses_a_header_of_65000_squared(chain, space):
    huge = {f"encoding/{space}/matrixSize": {"x": 65_000, "y": 65_000, "z": 1}}
    header = scan_header((1, 8, 8), sequenceParameters=LISTS).replacing(huge)
    text = refusal(chain, header, data=[lines(phantom_kspace((1, 8, 8)))])
    assert "65000 × 65000 × 1, past the limit" in text


@pytest.mark.parametrize(
    "settings",
    [
        {"step": 0.01, "t1_range": "0.01,1e6", "t2_range": "0.01,1e6"},
        {"off_resonance_range": "-1e5,1e5", "off_resonance_step": 0.001},
        {"b1_range": "0.05,3", "b1_step": 0.0001},
    ],
)
def test_a_client_cannot_ask_for_a_dictionary_past_the_limit(settings):
    header = scan_header((1, 8, 8), sequenceParameters=LISTS).with_user({"mrf_sequence": "bssfp"})
    text = refusal("mrf", header, {f"dictionary.{key}": each for key, each in settings.items()})
    assert "limit" in text


def holds_whole_numbers(hint):
    return hint is int or any(map(holds_whole_numbers, typing.get_args(hint)))


def test_every_count_among_the_built_in_settings_has_a_maximum():
    unbounded = {
        f"{module.name}.{field.name}"
        for module in pkgutil.iter_modules(builtin.__path__)
        for gadget in [find_gadget(module.name, Path())]
        for field in dataclasses.fields(gadget)
        if holds_whole_numbers(typing.get_type_hints(gadget)[field.name])
        and about(field).maximum == math.inf
    }
    assert not unbounded.difference(*UNBOUNDED_COUNTS.values())
