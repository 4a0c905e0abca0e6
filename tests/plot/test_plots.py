import io
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, plot
from parsid.plants import random_system
from parsid.plot._traces import TimeAxis
from tests.support import FIRST_ORDER, experiment

UNCERTAIN = FIRST_ORDER.replace(covariance=np.diag([1e-4, 1e-2, 0, 0]))
MODEL_PLOTS = [plot.bode, plot.step, plot.poles, plot.singular_values, plot.order_tradeoff]


def line(panel, label):
    return next(drawn for drawn in panel.lines if drawn.get_label() == label).get_xydata().T


def shaded(panel):
    return panel.collections[0].get_paths()[0].vertices[:, 1]


def texts(figure):
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg")
    return [node.text for node in ElementTree.fromstring(buffer.getvalue()).findall(".//{*}text")]


def test_comparison_draws_the_measurements_and_the_model():
    data = experiment(noise=0.1)
    validation = parsid.validate(FIRST_ORDER, data, 3)
    figure = plot.comparison(FIRST_ORDER, data, horizon=3)
    assert np.array_equal(line(figure.axes[0], "measured")[1], data.y[:, 0])
    assert np.array_equal(line(figure.axes[0], "model")[1], validation.predicted[:, 0])
    assert np.array_equal(figure.axes[-1].lines[0].get_ydata(), data.u[:, 0])
    assert "3-step prediction" in figure.get_suptitle()


def test_gaps_break_the_line_and_lone_and_filled_samples_are_marked():
    data = experiment(samples=40)
    data.y[[9, 11]] = np.nan
    data.y_filled[20] = True
    panel = plot.comparison(FIRST_ORDER, data).axes[0]
    assert np.flatnonzero(np.isnan(line(panel, "measured")[1])).tolist() == [9, 11, 20]
    assert [drawn.get_xdata().tolist() for drawn in panel.lines if drawn.get_marker() == "."] == [[10]]
    assert line(panel, "filled in")[0].tolist() == [20]


def test_runs_are_not_joined():
    data = parsid.merge(experiment(samples=30), experiment(samples=50, x0=20))
    for panel in plot.comparison(FIRST_ORDER, data).axes:
        time, values = panel.lines[0].get_xydata().T
        assert np.flatnonzero(np.isnan(values)).tolist() == [30] and np.nanmin(np.diff(time)) > 0


def test_a_million_samples_are_thinned_without_losing_a_spike():
    data = experiment(samples=1_000_000)
    data.y[654_321] = 50
    values = line(plot.comparison(FIRST_ORDER, data).axes[0], "measured")[1]
    assert len(values) < 4000 and values.max() == 50 and values.min() == data.y.min()


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=4))
def test_bins_keep_each_run_apart_with_its_extremes(lengths):
    runs = [np.random.default_rng(length).standard_normal(length) for length in lengths]
    low, high = TimeAxis(lengths, 0.1).extremes(np.concatenate(runs))
    breaks = np.flatnonzero(np.isnan(low))
    assert [np.nanmin(part) for part in np.split(low, breaks)] == [run.min() for run in runs]
    assert [np.nanmax(part) for part in np.split(high, breaks)] == [run.max() for run in runs]


def test_a_diverged_model_leaves_the_measurements_in_view():
    data = experiment(samples=2000)
    with pytest.warns(ParsidWarning):
        validation = parsid.validate(Model(3, 1, 1, 0), data)
    figure = plot.comparison(validation)
    assert np.ptp(figure.axes[0].get_ylim()) < 4 * np.ptp(data.y)
    assert "the model is far off" in texts(figure)


def test_residual_plot_shows_the_tests_and_their_bounds():
    validation = parsid.validate(Model(0.5, 1, 1, 0), experiment(noise=0.1))
    tests = validation.whiteness, validation.independence
    for panel, test in zip(plot.residuals(validation).axes, tests, strict=True):
        assert np.allclose(panel.collections[1].get_offsets()[:, 1], test.correlation.ravel())
        assert panel.patches[0].get_height() == pytest.approx(2 * test.bound.item())


def test_bode_matches_the_formula_with_a_long_dead_time():
    gain, phase = plot.bode(UNCERTAIN.replace(dt=0.1).with_delay(200)).axes
    w, decibels = line(gain, "model")
    response = 1 / (np.exp(0.1j * w) - 0.8)
    assert np.allclose(decibels, 20 * np.log10(abs(response))) and w[-1] < np.pi / 0.1
    assert np.allclose(line(phase, "model")[1], np.degrees(np.angle(response) - 20 * w))
    assert shaded(gain).max() == pytest.approx(20 * np.log10(5 + 1.96 * np.hypot(0.25, 0.5)), abs=0.1)


def test_bode_finds_a_narrow_resonance():
    model = Model([[2 * 0.9999 * np.cos(1), -(0.9999**2)], [1, 0]], [1, 0], [1, 0])
    peak = 20 * np.log10(abs(model.frequency_response(1.0)).item())
    assert line(plot.bode(model).axes[0], "model")[1].max() == pytest.approx(peak, abs=0.1)


def test_step_settles_and_has_a_band_only_with_a_covariance():
    panel = plot.step(UNCERTAIN.with_delay(25), probability=0.99, reference=Model(0.5, 1, 1, 0)).axes[0]
    values = line(panel, "model")[1]
    assert values[-1] == pytest.approx(5, rel=0.01) and not values[:26].any()
    assert shaded(panel).max() == UNCERTAIN.step_band(len(values) - 25, probability=0.99).upper.max()
    assert line(panel, "reference")[1][-1] == pytest.approx(2)
    assert not plot.step(FIRST_ORDER).axes[0].collections


def test_poles_leave_out_dead_time_and_show_limits():
    (panel,) = plot.poles(UNCERTAIN.with_delay(25)).axes
    assert line(panel, "poles").tolist() == [[0.8], [0]]
    assert panel.collections[0].get_segments()[0][:, 0] == pytest.approx([0.7804, 0.8196], abs=1e-4)


def test_slow_poles_get_a_close_up():
    whole, close = plot.poles(Model(np.diag([0.999, 0.2]), [1, 1], [1, 1])).axes
    assert line(whole, "zeros")[0] == pytest.approx(0.5995)
    assert 0.99 < close.get_xlim()[0] < 0.999


@pytest.mark.parametrize("estimator", ["identify", "n2sid", "nuclear", "atomic", "subspace"])
def test_order_plots_work_for_every_estimator_and_after_refining(estimator):
    data = experiment(samples=100, noise=0.1)
    model = getattr(parsid, estimator)(data, max_order=3)
    least = 100 * min(entry.get("simulation_error", np.inf) for entry in model.info["candidates"])
    for shown in (model, parsid.refine(model, data)):
        *curves, mark = plot.order_tradeoff(shown).axes[0].lines
        assert min(min(curve.get_ydata()) for curve in curves) == least and mark.get_xdata()[0] == model.order
        first = model.info.get("singular_values", shown.hankel_singular_values())[0]
        assert line(plot.singular_values(shown).axes[0], "kept")[1][0] == first


@pytest.mark.parametrize(
    "model",
    [
        Model(0, 1, 1, 0),
        Model(1, 1, 1, 0, covariance=1e-4 * np.eye(4)),
        Model(3, 1, 1, 0),
        Model([[0, -1], [1, 0]], [1, 0], [1, 0]),
        Model(0.5, [[1, 0]], 1, covariance=np.zeros((6, 6))),
    ],
    ids=["delay", "integrator", "unstable", "oscillator", "idle input"],
)
def test_awkward_models_get_finite_axes(model):
    for draw in (plot.bode, plot.step, plot.poles):
        figure = draw(model)
        assert np.isfinite([panel.axis() for panel in figure.axes]).all()
        assert np.isfinite(figure.axes[0].lines[0].get_ydata()).all()


def test_channels_are_chosen_by_name_or_number_and_many_are_cut_with_a_remark():
    model = random_system(2, inputs=2, outputs=8)
    (panel,) = plot.step(model, 20, inputs="u2", outputs=[7]).axes
    assert np.array_equal(line(panel, "model")[1], model.step(20)[:, 7, 1])
    assert "the first 6 of 8 outputs" in plot.step(model, inputs=0).get_suptitle()
    with pytest.raises(ParsidError, match="u2"):
        plot.bode(model, inputs="u22")


def test_without_inputs_the_noise_model_and_the_prediction_are_drawn():
    model, data = Model(0.8, None, 1, K=0.8), Data(None, experiment().y)
    assert line(plot.bode(model).axes[0], "model")[1][0] == pytest.approx(20 * np.log10(5), abs=0.1)
    assert "1-step prediction" in plot.comparison(model, data).get_suptitle()
    assert len(plot.residuals(model, data).axes) == 1
    with pytest.raises(ParsidError, match="no input"):
        plot.step(model)


@pytest.mark.parametrize("draw", MODEL_PLOTS)
def test_a_quadratic_model_is_sent_to_linearise(draw):
    with pytest.raises(ParsidError, match="linearise"):
        draw(parsid.QuadraticModel(0.5, 1, 1, F=-0.01, terms=[(0, 0)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.comparison(FIRST_ORDER), "Pass the data"),
        (lambda: plot.comparison(experiment(), FIRST_ORDER), "model comes before"),
        (lambda: plot.comparison(parsid.validate(FIRST_ORDER, experiment()), horizon=2), "alone"),
        (lambda: plot.bode(FIRST_ORDER, [0, 1]), "above zero"),
        (lambda: plot.bode(FIRST_ORDER, [10, 20]), "Nyquist"),
        (lambda: plot.step(FIRST_ORDER, probability=95), "probability"),
        (lambda: plot.step(FIRST_ORDER, reference=random_system(1, inputs=2)), "reference"),
        (lambda: plot.order_tradeoff(FIRST_ORDER), "candidates"),
        (lambda: plot.save(plot.step(FIRST_ORDER), "step.doc"), "picture format"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ParsidError, match=message):
        call()


def test_names_are_drawn_as_typed():
    source = experiment(samples=30)
    names = {"input_names": ["_a\x07<b>"], "output_names": [r"$\x^{$"]}
    data = Data(source.u, source.y, output_units=["$"], **names)
    assert {r"$\x^{$ [$]", "_a <b>"} <= set(texts(plot.comparison(FIRST_ORDER, data)))
    assert r"$\x^{$" in texts(plot.bode(FIRST_ORDER.replace(**names)))


def test_a_figure_displays_itself_without_pyplot(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert plot.step(FIRST_ORDER)._repr_png_().startswith(b"\x89PNG")


def test_show_hands_the_figure_to_pyplot(monkeypatch):
    from matplotlib import pyplot

    shown, figure = [], plot.step(FIRST_ORDER)
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


def test_nearly_equal_singular_values_are_not_drawn_far_apart():
    model = parsid.Model([[0.7, 0.7], [-0.7, 0.7]], [1, 0], [1, 0])
    low, high = parsid.plot.singular_values(model).axes[0].get_ylim()
    assert high > 10 * low
