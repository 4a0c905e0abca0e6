import numpy as np
import pytest

import parsid
from parsid.plot._segments import segments

Y = np.random.default_rng(0).standard_normal((200, 2)) + np.repeat([0, 8], 100)[:, None]


@pytest.mark.parametrize(
    "method", [parsid.mean_filter, parsid.covariance_filter, parsid.mean_covariance_filter]
)
@pytest.mark.parametrize("y", [Y, Y[:, 0]])
def test_each_channel_has_a_panel_with_the_change_marked(method, y):
    figure = segments(y, method(y))
    assert len(figure.axes) == y.ndim
    assert figure.axes[-1].lines[-1].get_xdata() == [100, 100]


def test_data_supplies_names_and_time(tmp_path):
    data = parsid.Data(None, Y, dt=0.5, output_names=["$a^$", "b"], output_units=["", "V"])
    result = parsid.mean_filter(data)
    figure = segments(data, result)
    figure.savefig(tmp_path / "segments.png")
    assert figure.axes[1].get_ylabel() == "b [V]"
    np.testing.assert_allclose(figure.axes[1].lines[2].get_xydata()[1], [50, result.levels[1, 1]])


def test_a_result_for_other_data_is_refused():
    with pytest.raises(parsid.ParsidError, match="Pass what was filtered"):
        segments(Y[1:], parsid.mean_filter(Y))
    with pytest.raises(parsid.ParsidError, match="one of the l1 filters"):
        segments(Y, Y)
