import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from recon.annihilation.echoes import combined_coils, real_echoes, series_noise
from recon.annihilation.fitting import fit_decays
from tests.support import complex_noise

TIMES = 10.0 * np.arange(1, 17)


def trains(t2, times=TIMES):
    return np.exp(-times / t2)[:, None, None, None] * np.ones((1, 40, 40))


@given(st.floats(8, 2000), st.sampled_from([1e-9, 1, 1e9]), st.integers(2, 6))
def test_a_clean_decay_is_found_at_any_scale_and_spacing(t2, amplitude, echoes):
    times = np.array([8, 15, 31, 50, 90, 200.0])[:echoes]

    decays = fit_decays(amplitude * np.exp(-times[:, None] / t2), times)

    if t2 < 40 * times[-1]:
        assert decays.t2[0] == pytest.approx(t2, rel=1e-3)
        assert decays.amplitude[0] == pytest.approx(amplitude, rel=1e-3)
    else:
        assert decays.t2[0] > 39 * times[-1]


def test_a_noisy_decay_gives_scipy_s_least_squares_fit():
    values = 3 * np.exp(-TIMES / 70) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    expected, _ = curve_fit(lambda t, a, t2: a * np.exp(-t / t2), TIMES, values, (3, 70))

    decays = fit_decays(values[:, None], TIMES)

    assert (decays.amplitude[0], decays.t2[0]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("coils", [1, 4])
def test_the_noise_floor_of_magnitudes_does_not_lengthen_t2(coils):
    noise = 0.03 * np.sqrt(2) * complex_noise(np.random.default_rng(1), coils, 16, 1, 40, 40)
    moduli = np.linalg.norm(trains(30) / np.sqrt(coils) + noise, axis=0)

    assert np.median(fit_decays(moduli, TIMES).t2) > 31.5
    corrected = fit_decays(moduli, TIMES, rician=0.03, coils=coils)
    assert np.median(corrected.t2) == pytest.approx(30, rel=0.02)


def test_combined_coils_have_no_floor_even_if_echoes_differ_in_phase():
    rng = np.random.default_rng(2)
    gains = complex_noise(rng, 8, 1, 1, 1, 1)
    turned = trains(30) * np.exp(0.9j * np.arange(16) ** 2)[:, None, None, None]
    images = gains / np.linalg.norm(gains) * turned + 0.04 * complex_noise(rng, 8, 16, 1, 40, 40)

    decays = fit_decays(real_echoes(combined_coils(images)), TIMES)

    assert np.median(decays.t2) == pytest.approx(30, rel=0.02)
    assert np.median(decays.amplitude) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("echoes", [2, 4, 16])
def test_the_noise_is_found_beside_decays_of_any_rate(echoes):
    images = np.concatenate([trains(t2)[:echoes] for t2 in (40, 90, 300)], axis=-1)
    images += np.random.default_rng(3).normal(0, 0.01, images.shape)

    assert series_noise(images) == pytest.approx(0.01, rel=0.1)
