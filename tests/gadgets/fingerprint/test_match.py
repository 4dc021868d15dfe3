from functools import cache

import numpy as np
import pytest

from gadgets.builtin.dictionary import Dictionary
from gadgets.builtin.match import Match
from gadgets.subspace import SignedCoefficients
from mrdio.errors import InputError
from recon.subspace.basis import make_basis
from recon.subspace.experiment import Axis
from tests.gadgets.fingerprint.support import (
    COARSE,
    HEAD,
    built,
    fingerprints,
    header_for,
    matched,
)
from tests.recon.fingerprint.support import isochromats, schedule
from tests.scans import scan_header
from tests.support import complex_noise

T1, T2 = np.array([420.0, 830, 1330, 2100]), np.array([55.0, 45, 110, 240])
TI, TE = np.geomspace(50, 3000, 8), 9.0 * np.arange(1, 13)


@cache
def fisp_dictionary():
    return built(header_for(schedule()), **COARSE).dictionary


def test_the_maps_hold_the_tissues_inside_the_mask_and_zero_elsewhere():
    signals = 7j * isochromats(schedule(), T1, T2) * [[1], [1], [1], [0]]
    mask = np.array([[[True, False, True, True]]])
    maps, warnings, recorded = matched(fingerprints(fisp_dictionary(), signals, mask=mask))
    expected = {"T1": T1, "T2": T2, "PD": 7, "match_quality": 1, "match_edge": 0}
    assert list(maps) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(maps[name], values * np.array([1, 0, 1, 0]), rtol=0.002)
    assert (warnings, recorded) == ("", {"voxels": 2, "edge_voxels": 0})


def test_full_rank_and_exhaustive_search_are_the_uncompressed_match():
    plan = schedule(frames=60)
    dictionary = built(header_for(plan), rank="full", **COARSE).dictionary
    values = dictionary.grid.values()
    atoms = isochromats(plan, values["T1"], values["T2"]).real
    signals = isochromats(plan, T1, T2) + 0.02 * complex_noise(np.random.default_rng(0), 4, 60)
    scores = abs(signals @ atoms.T) / np.linalg.norm(atoms, axis=1)
    maps, *_ = matched(fingerprints(dictionary, signals), search="exhaustive", refine=False)
    np.testing.assert_allclose(maps["T2"], values["T2"][scores.argmax(axis=1)], rtol=1e-6)
    cosines = scores.max(axis=1) / np.linalg.norm(signals, axis=1)
    np.testing.assert_allclose(maps["match_quality"], cosines, rtol=1e-4)


def test_bssfp_gives_off_resonance_and_takes_half_of_tr_for_a_missing_te():
    plan, offsets = schedule("bssfp"), np.array([-31.3, -4.5, 0.2, 17.7])
    dictionary = built(header_for(plan, TE=None), **COARSE).dictionary
    maps, warnings, _ = matched(fingerprints(dictionary, isochromats(plan, T1, T2, offsets)))
    np.testing.assert_allclose(maps["off_resonance"], offsets, atol=0.1)
    np.testing.assert_allclose([maps["T1"], maps["T2"]], [T1, T2], rtol=0.02)
    assert not warnings
    fluid = fingerprints(dictionary, isochromats(plan, 2500, 370, 3.3))
    assert "off_resonance_step" in matched(fluid)[1]


def test_a_b1_axis_is_mapped_and_removes_its_bias_from_t2():
    signals = isochromats(schedule(), T1, T2, b1=0.83)
    dictionary = built(header_for(schedule()), b1_range=(0.7, 1.2), rank=20, **COARSE).dictionary
    maps, *_ = matched(fingerprints(dictionary, signals))
    np.testing.assert_allclose([maps["B1"], maps["T2"]], [[0.83] * 4, T2], rtol=0.01)
    assert abs(matched(fingerprints(fisp_dictionary(), signals))[0]["T2"] / T2 - 1).max() > 0.1


def test_voxels_on_the_edge_are_marked_counted_and_warned_of():
    signals = isochromats(schedule(), [900, 4500, 900], [70, 100, 8])
    maps, warnings, recorded = matched(fingerprints(fisp_dictionary(), signals))
    assert maps["match_edge"].tolist() == [0, 1, 1]
    assert recorded["edge_voxels"] == 2
    assert "1 in T1 (200 to 3000), 1 in T2 (20 to 400)" in warnings
    assert not matched(fingerprints(fisp_dictionary(), signals, preview=True))[1]


def test_signals_of_another_schedule_are_warned_of_but_noise_is_not():
    dictionary, signals = fisp_dictionary(), isochromats(schedule(), T1, T2)
    assert "no atom fits" in matched(fingerprints(dictionary, signals[:, ::-1]))[1]
    noisy = signals + 0.4 * complex_noise(np.random.default_rng(0), *signals.shape)
    images = fingerprints(dictionary, noisy, covariance=0.16 * np.eye(dictionary.rank))
    maps, warnings, _ = matched(images)
    assert np.median(maps["match_quality"]) < 0.9
    assert "no atom fits" not in warnings


def test_an_empty_slice_gives_empty_maps_and_says_so():
    maps, warnings, _ = matched(fingerprints(fisp_dictionary(), np.zeros((3, 240))))
    assert not maps["T1"].any()
    assert "No voxel of slice 0" in warnings


def relaxation_scan(kernel, recovery, period=None):
    """Return the coefficients of voxels whose recovery (voxel, TI) decays with T2."""
    basis = make_basis([Axis(kernel, TI, period), Axis("t2", TE)])
    signals = recovery[:, :, None] * np.exp(-TE / T2[:, None, None])
    data = np.repeat((signals.reshape(4, -1) @ basis.vectors).T, 25, axis=1)
    data = data + 1e-4 * np.random.default_rng(0).standard_normal(data.shape)
    return SignedCoefficients(
        head=HEAD,
        header=scan_header((1, 4, 25)),
        basis=basis,
        data=data.reshape(-1, 1, 4, 25).astype(np.float32),
        covariance=1e-8 * np.eye(basis.rank),
        mask=np.ones((1, 4, 25), bool),
    )


def assert_matches_the_pools(scan, **settings):
    stream = Dictionary(sequence="kernels", **settings)(iter([scan.header, scan]))
    maps, warnings, recorded = matched(*stream, suffix="_match")
    assert list(maps) == ["T1_match", "T2_match"]
    np.testing.assert_allclose(list(maps.values()), np.repeat([T1, T2], 25, axis=1), rtol=0.01)
    assert not warnings
    return recorded


@pytest.mark.parametrize("efficiency", [1.0, 0.8])
@pytest.mark.parametrize("is_given", [False, True])
def test_kernels_allow_for_a_poor_inversion_and_a_short_tr(efficiency, is_given):
    before = 1 - np.exp(-(3500 - TI) / T1[:, None])  # Recovered from zero since the last echo.
    recovery = 1 - (1 + efficiency * before) * np.exp(-TI / T1[:, None])
    scan = relaxation_scan("ir", recovery, np.full(8, 3500.0))
    recorded = assert_matches_the_pools(scan, inversion_efficiency=efficiency if is_given else None)
    assert is_given or recorded["inversion"] == pytest.approx(1 + efficiency, abs=0.01)


def test_saturation_recovery_is_matched_and_its_coefficients_pass_on():
    scan = relaxation_scan("sr", 1 - np.exp(-TI / T1[:, None]))
    assert_matches_the_pools(scan)
    assert scan in Match()(Dictionary(sequence="kernels")(iter([scan.header, scan])))
    with pytest.raises(InputError, match="Put 'dictionary' before it"):
        matched(scan)


def test_a_suffix_cannot_hold_a_path():
    with pytest.raises(InputError, match="letters, digits"):
        Match(suffix="/../x")
