import numpy as np
import pytest

import parsid
from parsid import design
from parsid.plot import design as draw

HESSIAN = np.array([[222, 15.2], [15.2, 1.08]])
LAG = design.OutputError([0.1], [-0.9], noise_variance=0.01)


def curves(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[-1].lines}


def test_the_ellipses_are_the_two_sets():
    plan = design.design_input(LAG, design.Ellipsoid(HESSIAN, 1000), samples=100)
    drawn = curves(draw(plan, estimates=[[0.11, -0.89]]))
    for label, form in (("Acceptable", 500 * HESSIAN), ("Designed", np.linalg.inv(plan.covariance) / 5.9915)):
        change = drawn[label] - LAG.parameters
        np.testing.assert_allclose(((change @ form) * change).sum(axis=1), 1, rtol=1e-4)
    np.testing.assert_allclose(drawn["Estimates"], [[0.11, -0.89]])
    with pytest.raises(parsid.ParsidError, match="two different names"):
        draw(plan, parameters=["b1", "b1"])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (design.FIR([1], noise_variance=1), {"application": design.StepAccuracy()}),
        (design.FIR([1, 2, 3], noise_variance=1), {"max_power": 1, "spectrum": design.FIRSpectrum(3)}),
        (
            LAG,
            {
                "application": design.Scenarios(
                    [1, 1, 1], 1, parameters=[[0.2, -0.9], [0.1, -0.8], [0.2, -0.8]]
                )
            },
        ),
        (LAG.model().replace(input_names=["$a^$"]), {"application": design.StepAccuracy()}),
    ],
)
def test_every_kind_of_plan_is_drawn(model, options, tmp_path):
    plan = design.design_input(model, samples=50, **options)
    figure = draw(plan, plan.signal())
    figure.savefig(tmp_path / "plan.png", dpi=30)
    assert all(np.isfinite(points).all() for points in curves(figure).values())
    assert ("Acceptable" in curves(figure)) == ("application" in options)
