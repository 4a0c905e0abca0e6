import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning
from parsid.plants import random_system
from parsid.report import verdict
from tests.support import FIRST_ORDER, closed_loop, experiment, innovation_experiment

CERTAIN = FIRST_ORDER.replace(covariance=1e-5 * np.eye(4))


def test_a_true_model_is_good_and_the_summary_says_what_was_scored():
    judged = verdict(CERTAIN, parsid.validate(CERTAIN, experiment(noise=0.1), label="held-out data"))
    assert judged.grade == "good" and not judged.doubts and not judged.advice
    assert (
        judged.summary.startswith("Good enough: VAF 99.") and "simulation on held-out data" in judged.summary
    )


def test_too_few_states_are_poor_and_more_are_advised():
    data = experiment(Model([[0.8, 0.4], [-0.4, 0.8]], [1, 0], [0, 1]), 400, noise=0.05)
    judged = verdict(parsid.refine(parsid.subspace(data, 1), data), data)
    assert judged.grade == "poor" and "--order 2" in " ".join(judged.advice)


def test_tiny_leftovers_in_a_long_record_do_not_spoil_an_excellent_fit():
    validation = parsid.validate(FIRST_ORDER, experiment(Model(0.805, 1, 1, 0), 50_000, noise=0.05))
    assert not validation.independence and not validation.whiteness
    assert verdict(FIRST_ORDER, validation).grade == "good"


def test_missed_dynamics_spoil_a_merely_good_fit():
    judged = verdict(Model(0.7, 1, 1, 0), experiment(samples=1000, noise=0.05))
    assert judged.grade == "fair" and "effect of u1" in judged.summary


@pytest.mark.parametrize(
    ("model", "noise", "grade"),
    [(CERTAIN, 1, "good"), (FIRST_ORDER, 1, "fair"), (CERTAIN, 2.5, "fair"), (FIRST_ORDER, 2.5, "poor")],
)
def test_noise_is_forgiven_only_if_the_bands_are_narrow(model, noise, grade):
    assert verdict(model, experiment(samples=2000, noise=noise)).grade == grade


def test_wide_bands_raise_a_doubt_but_not_below_the_frequencies_of_the_experiment():
    assert "bands are wide" in verdict(FIRST_ORDER.replace(covariance=0.01 * np.eye(4)), experiment()).summary
    slow = Model(0.9999, 1, 1, 0, covariance=np.diag([1e-7, 0, 0, 0]), info={"samples": 500})
    judged = verdict(slow, experiment(slow))
    assert judged.grade == "good" and "gain is a guess" in repr(judged)


def test_an_offset_counts_although_vaf_ignores_it():
    judged = verdict(FIRST_ORDER.replace(y_offset=3), experiment(samples=2000))
    assert judged.grade == "poor" and "operating point" in " ".join(judged.advice)


def test_outliers_and_errors_larger_than_at_fitting_are_named():
    data = experiment(samples=500, noise=0.1)
    data.y[50::100] += 15
    text = repr(verdict(FIRST_ORDER.replace(noise_covariance=0.01), data))
    assert "2% of the samples" in text and "15 times larger" in text


def test_estimation_data_a_warning_or_a_short_record_prevents_good():
    validation = parsid.validate(CERTAIN, experiment(), label="estimation data")
    assert "untested on new data" in verdict(CERTAIN, validation).summary
    assert "few samples" in verdict(CERTAIN, experiment(samples=12)).summary
    warned = verdict(CERTAIN, experiment(), warnings=["It did not converge."])
    assert warned.grade == "fair" and warned.doubts == ("Warning: It did not converge.",) and warned.advice


def test_inputs_that_cannot_test_the_model_raise_a_doubt():
    plant, u = random_system(4), np.sin(0.3 * np.arange(300))
    assert "vary too little" in verdict(plant, Data(u, plant.simulate(u))).summary
    assert "u1 is untested" in verdict(plant, Data(np.ones(50), plant.simulate(np.ones(50)))).summary


def test_a_prediction_no_better_than_the_last_sample_is_doubted():
    data, useless = experiment(Model(0.995, 1, 1, 0), 3000), Model(1, 0, 1, 0, K=1)
    validation = parsid.validate(useless, data, 1)
    assert validation.vaf[0] > 98 and "repeating the last" in verdict(useless, validation).summary


def test_an_unstable_plant_is_judged_by_prediction():
    judged = verdict(Model(1.1, 1, 1, 0, K=1.1), closed_loop())
    assert judged.grade == "good" and "1-step prediction" in judged.summary


def test_a_time_series_needs_white_errors_and_something_to_predict():
    plant = Model(0.8, None, 1, K=0.8)
    data = innovation_experiment(plant, 1000)
    assert verdict(plant, data).grade == "good"
    assert "still predictable" in verdict(plant.replace(K=0.2), data).summary
    assert verdict(plant.replace(K=0), data).grade == "poor"


def test_divergence_and_a_constant_output_get_words_not_numbers():
    unstable = Model(3, 1, 1, 0)
    with pytest.warns(ParsidWarning):
        diverged = verdict(unstable, parsid.validate(unstable, experiment(samples=2000)))
        still = verdict(FIRST_ORDER, Data(experiment().u, np.ones(200)))
    assert diverged.summary == "Not good enough: it is far off (simulation on the given data)."
    assert still.grade == "unknown" and "nan" not in still.summary and still.advice


@given(st.integers(0, 1000), st.integers(-6, 6), st.floats(0.01, 3))
def test_the_verdict_does_not_depend_on_units_and_advises_unless_good(seed, power, noise):
    plant, scale = random_system(2, inputs=2, outputs=2, seed=seed), np.array([10.0**power, 1])
    data = experiment(plant, noise=noise, seed=seed)
    judged = verdict(plant, data)
    rescaled = plant.replace(B=plant.B / scale, C=scale[:, None] * plant.C)
    assert verdict(rescaled, Data(data.u * scale, data.y * scale)).summary == judged.summary
    assert judged.grade == "good" or (judged.doubts and judged.advice)


def test_a_validation_of_another_shape_is_refused():
    with pytest.raises(ParsidError, match="inputs"):
        verdict(random_system(1, inputs=2), parsid.validate(FIRST_ORDER, experiment()))
