import numpy as np

from mrdio.readouts import Readouts
from mrdio.standard import Flag, ismrmrd
from tests.support import complex_noise


def test_batches_convert_from_and_to_acquisitions_of_the_ismrmrd_package():
    rng = np.random.default_rng(0)
    acquisitions = [
        ismrmrd.Acquisition.from_array(
            complex_noise(rng, 2, samples).astype("F"), rng.random((samples, 3), "f")
        )
        for samples in (4, 4, 6)
    ]
    acquisitions[0].set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    acquisitions[1].idx.set, acquisitions[1].idx.user[3] = 7, 9

    first, second = Readouts.from_acquisitions(acquisitions)

    assert first.flagged(Flag.NOISE).tolist() == [True, False]
    assert (first.counter("set").tolist(), first.counter("user_3").tolist()) == ([0, 7], [0, 9])
    assert [one.to_bytes() for one in (*first, *second)] == [one.to_bytes() for one in acquisitions]
