"""The gain, dominant lag and apparent dead time of any model."""

import numpy as np
import pytest

import parsid
from parsid.cli import main
from parsid.models._approximate import StepShape
from parsid.report._tables import process_lines
from tests.support import process


def plain(*arguments, **options):
    model = parsid.ProcessModel(*arguments, **options)
    return parsid.Model(model.A, model.B, model.C, model.D, dt=model.dt)


@pytest.mark.parametrize("integrator", [False, True])
@pytest.mark.parametrize(("lags", "late"), [([10], 3.3), ([10, 4], 0), ([300, 20, 5], 12), ([0.4], 20.2)])
def test_the_grid_finds_what_the_optimiser_does(lags, late, integrator):
    model = plain(-2, lags, late, integrator=integrator, dt=0.5)
    expected = parsid.to_process(model, lags=1).path().parameters
    assert StepShape(model).apparent()[0].parameters == pytest.approx(expected, rel=0.01, abs=0.01)


def test_only_paths_that_one_lag_describes_get_a_line():
    assert process_lines(plain(2, [10], 3)) == [
        "u1 -> y1: gain 2, lag 10, dead time 3 (step response within 1%)"
    ]
    assert "integrator with slope 2," in process_lines(plain(2, [10], 3, integrator=True, dt=0.5))[0]
    others = plain(2, [10], damping=0.2), parsid.Model(1.1, 1, 1, 0), parsid.Model(0.5, 0, 1, 0)
    assert not any(map(process_lines, others))


def test_fit_prints_and_reports_them(tmp_path, capsys):
    data, table, page = process(), tmp_path / "run.csv", tmp_path / "page.html"
    np.savetxt(table, np.hstack([data.u, data.y]), delimiter=",", header="u,y", comments="")
    with pytest.raises(SystemExit):
        main(["fit", str(table), "-u", "u", "-y", "y", "--report", str(page)])
    assert "roughly   u -> y: gain" in capsys.readouterr().out
    assert "step response within" in page.read_text(encoding="utf-8")
