import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsid import ParsidError, subspace
from parsid.plants import random_system
from tests.support import FIRST_ORDER, experiment, innovation_experiment, response_error

METHODS = ["cva", "moesp", "n4sid"]


@given(st.sampled_from(METHODS), st.integers(1, 4), st.integers(1, 3), st.integers(1, 3), st.integers(0, 99))
def test_exact_data_gives_the_exact_response(method, order, inputs, outputs, seed):
    plant = random_system(order, inputs=inputs, outputs=outputs, seed=seed).replace(y_offset=3)
    model = subspace(experiment(plant, x0=np.ones(order), seed=seed), order, method=method)
    w = np.linspace(0, np.pi, 20)
    np.testing.assert_allclose(model.frequency_response(w), plant.frequency_response(w), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_long_noisy_record_streams_to_the_truth(method):
    model = subspace(
        innovation_experiment(FIRST_ORDER.replace(K=0.5), 30_000), 1, method=method, block_rows=8
    )
    assert response_error(model, FIRST_ORDER) < 0.02
    assert (model.C @ model.K).item() == pytest.approx(0.5, abs=0.03)
    assert model.info["tuning"] == {"weighting": method, "block_rows": 8}


def test_a_misspelt_method_is_explained():
    with pytest.raises(ParsidError, match="Did you mean 'n4sid'"):
        subspace(experiment(), method="n4sd")
