import numpy as np
import pytest
from scipy import signal

from parsid import ParsidError
from parsid.plants import sensor


def test_it_is_the_step_response_of_the_stated_transfer_function():
    data = sensor(200, resonance=3.0, damping=0.2, high_pass=0.4, noise=0.0, dt=0.01)
    w, h = 2 * np.pi * 3.0, 2 * np.pi * 0.4
    plant = [w**2, 0], np.polymul([1, h], [1, 0.4 * w, w**2])
    expected = signal.step(plant, T=0.01 * np.arange(190))[1]
    np.testing.assert_allclose(data.y[:, 0], np.r_[np.zeros(10), expected], atol=1e-9)
    assert data.u.sum() == 190
    assert data.dt == 0.01


def test_noise_has_the_stated_size_and_follows_the_seed():
    clean = sensor(2000, noise=0.0).y
    assert np.std(sensor(2000, noise=0.1).y - clean) == pytest.approx(0.1, rel=0.05)
    assert np.array_equal(sensor().y, sensor().y)
    assert not np.array_equal(sensor().y, sensor(seed=1).y)


@pytest.mark.parametrize("name", ["samples", "resonance", "damping", "high_pass", "noise", "dt", "seed"])
def test_negative_settings_are_named(name):
    with pytest.raises(ParsidError, match=name):
        sensor(**{name: -1})
