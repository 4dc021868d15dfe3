import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recon.fourier import resize_centred, to_image, to_kspace
from tests.support import complex_noise


@given(st.integers(1, 17))
def test_transforms_equal_the_explicit_centred_dft(n):
    image = complex_noise(np.random.default_rng(n), n)
    position = np.arange(n) - n // 2
    dft = np.exp(-2j * np.pi * np.outer(position, position) / n) / np.sqrt(n)

    np.testing.assert_allclose(to_kspace(image, (-1,)), dft @ image, atol=1e-12)
    np.testing.assert_allclose(to_image(image, (-1,)), dft.conj() @ image, atol=1e-12)


@given(st.integers(1, 9), st.integers(1, 9))
def test_resizing_keeps_the_centre_in_the_centre(old, new):
    line = np.zeros((2, old))
    line[:, old // 2] = 1

    assert resize_centred(line, [new]).tolist() == [[i == new // 2 for i in range(new)]] * 2
