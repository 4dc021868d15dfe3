"""The uncertainty maps, against the phantom."""

from dataclasses import replace

import numpy as np
import pytest

from sequencer.simulation.system import simulate
from spinline.reconstruction import reconstruct
from tests.adaptive_scans import MAPS, coverage, random_protocol
from tests.relaxation_scans import ir_scan, run


def test_the_intervals_hold_the_truth_nine_times_in_ten():
    protocols = [random_protocol(seed, 28) for seed in range(200, 205)]
    shares = np.mean([coverage(p, reconstruct(simulate(p))) for p in protocols], axis=0)
    # One seed's share varies by 0.05, since a tissue's voxels share their bias.
    assert shares == pytest.approx([0.9] * 3, abs=0.07)


def test_the_maps_say_what_they_mean_and_change_no_other():
    protocol = random_protocol(0, 12)
    result = reconstruct(simulate(protocol))
    without = reconstruct(simulate(protocol), settings={"uncertainty.enabled": False})
    metas = {image.meta["Quantity"]: image.meta for image in result.images}
    assert len(result.images) == len(without.images) + len(MAPS)
    for name in MAPS:
        assert np.array_equal(result.volume(name), without.volume(name))
        meta = metas[f"{name}_uncertainty"]
        assert (meta["UncertaintyOf"], meta["Confidence"]) == (name, "0.9")
        assert meta["Units"] == metas[name]["Units"]
    assert np.array_equal(result.volume("T1_uncertainty") > 0, result.volume("T1") > 0)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_data_s_scale_does_not_matter(scale):
    header, *batches = ir_scan(3, (1, 12, 10)).messages
    scaled = [replace(batch, data=batch.data * np.float32(scale)) for batch in batches]
    usual, found = (run([header, *data])[0]["T2_uncertainty"] for data in (batches, scaled))
    assert np.median(found[usual > 0] / usual[usual > 0]) == pytest.approx(1, abs=0.02)


def test_a_scan_of_noise_has_empty_maps():
    maps, _ = run(ir_scan(4, (1, 12, 10), noise=100).messages)
    assert not maps["T1_uncertainty"].any()
