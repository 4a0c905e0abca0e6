import numpy as np
import pytest

import parsid
from parsid import ParsidError, ParsidWarning, n2sid
from parsid.plants import random_system
from tests.support import experiment, response_error

PLANT = random_system(3, inputs=2, outputs=2).replace(D=np.eye(2), y_offset=[5, -5])
DATA = experiment(PLANT, 300, noise=0.02)


@pytest.mark.parametrize(
    "options",
    [{"method": "M1"}, {"method": "M2"}, {"method": "M3"}, {"focus": "prediction"}, {"split": True}],
)
def test_every_variant_recovers_the_plant_by_its_own_route(options):
    model = n2sid(parsid.merge(DATA, experiment(PLANT, 100, noise=0.02, seed=1)), 3, **options)
    assert response_error(model, PLANT) < 0.03
    assert parsid.validate(model, experiment(PLANT, seed=2)).fit.min() > 97
    assert options.get("method", "M1") == model.info["tuning"]["model"]


def test_the_variants_differ():
    variants = [{"method": name} for name in ("M1", "M2", "M3")] + [{"focus": "prediction"}, {"split": True}]
    assert len({n2sid(DATA, 3, weight=5, **options).impulse(5).tobytes() for options in variants}) == 5


def test_the_log_mean_rule_reads_the_order_from_the_singular_values():
    model = n2sid(experiment(noise=0.1), order_rule="log-mean", weight=2.0, max_order=14)
    logs = np.log(model.info["singular_values"])
    assert model.order == 1 + np.abs(logs - (logs[0] + logs[-1]) / 2).argmin()


def test_given_weights_and_block_rows_are_used():
    calls = []
    model = n2sid(DATA, weight=[10, 1], block_rows=6, progress=lambda *step: calls.append(step[1:]))
    assert {(c["weight"], c["block_rows"]) for c in model.info["candidates"]} == {(1, 6), (10, 6)}
    assert calls == [(1, 2), (2, 2)]


def test_an_iteration_limit_is_reported():
    with pytest.warns(ParsidWarning, match="did not converge"):
        n2sid(DATA, weight=1.0, tol=1e-9, max_iterations=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "M4"}, "'M1', 'M2', 'M3'"),
        ({"weight": -1}, "above 0"),
        ({"block_rows": 100}, "too few for 100 block rows"),
        ({"block_rows": 10**6}, "block_rows"),
        ({"order_rule": "logmean"}, "Did you mean 'log-mean'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ParsidError, match=message):
        n2sid(DATA, **options)


def test_a_weight_that_leaves_no_rank_is_reported():
    with pytest.warns(ParsidWarning, match="Raise weight"):
        n2sid(experiment(noise=0.05), weight=1e-9)
