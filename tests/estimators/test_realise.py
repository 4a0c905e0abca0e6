from dataclasses import replace

import numpy as np
import pytest

from parsid.estimators._realise import fit_inputs
from parsid.numerics._stability import stabilising_gain
from parsid.plants import random_system
from parsid.solvers._prediction_error._fit import Run, errors
from tests.support import innovation_experiment


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_the_prediction_errors_are_least_whatever_is_missing(missing):
    rng, plant = np.random.default_rng(0), random_system(3, inputs=2, outputs=2)
    K = stabilising_gain(plant.A, plant.C, 0.2 * rng.standard_normal((3, 2)))
    data = innovation_experiment(plant.replace(K=K, D=[[1, 2], [3, 4]], y_offset=[3, -1]), 150)
    runs = [Run(data.u, np.where(rng.random(data.y.shape) < missing, np.nan, data.y))]
    fit = fit_inputs(plant.A, plant.C, runs, K, predict=True, feedthrough=True)

    def loss(**changes):
        return np.nansum(errors(replace(fit, **changes), runs, simulate=False) ** 2)

    for name in ("B", "D", "drift", "offset", "starts"):
        value = getattr(fit, name)
        step = 1e-3 * rng.standard_normal(value.shape)
        assert loss(**{name: value + step}) == pytest.approx(loss(**{name: value - step}), abs=1e-8)
