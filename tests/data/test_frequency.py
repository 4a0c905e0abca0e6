"""``FrequencyData`` and its readers."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import FrequencyData, ParsidError, ParsidWarning

HERTZ = np.array([1.0, 2.5, 4, 10])
G = np.array([2 - 1j, 0.5 + 0.25j, -0.1 - 0.2j, 0.03j])
DB, DEGREES, RADIANS = 20 * np.log10(abs(G)), np.angle(G, deg=True), np.angle(G)


@pytest.fixture
def table(tmp_path):
    def write(header, *columns, **options):
        np.savetxt(tmp_path / "frf.csv", np.transpose(columns), delimiter=";", header=header, comments="")
        return parsid.read_frequency(tmp_path / "frf.csv", **options)

    return write


@given(st.permutations(range(4)))
def test_rows_are_sorted_together(order):
    frf = FrequencyData(HERTZ[order], G[order], variance=HERTZ[order], coherence=HERTZ[order] / 10)
    np.testing.assert_equal(
        [frf.response[:, 0, 0], frf.variance[:, 0, 0], frf.coherence[:, 0]], [G, HERTZ, HERTZ / 10]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"response": G[None]}, r"shape \(4, outputs, inputs\)"),
        ({"w": -HERTZ}, "negative frequencies"),
        ({"dt": 1}, "Nyquist"),
        ({"variance": -1}, "variance"),
        ({"variance": [1, 2]}, "variance must be one number"),
        ({"coherence": 2}, "between 0 and 1"),
        ({"response": [1, 2, np.inf, 3]}, "infinite at index 2"),
        ({"response": "abc"}, "complex numbers"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ParsidError, match=message):
        FrequencyData(**{"w": HERTZ, "response": G} | arguments)


def test_python_control():
    import control

    plant = control.ss(0.5, [[1, 2]], 1, [[0, 0]], 0.1, inputs=["a", "b"])
    frd = control.frd(plant, HERTZ)
    frf = FrequencyData.from_control(frd)
    assert (frf.dt, frf.input_names) == (0.1, ("a", "b"))
    assert parsid.validate(parsid.Model(0.5, [[1, 2]], 1, dt=0.1), frd).fit == pytest.approx(100)


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("Frequency (Hz);Real;Imag", (HERTZ, G.real, G.imag), {}),
        ("Im(H);Re(H);f [kHz]", (G.imag, G.real, HERTZ / 1e3), {}),
        ("freq_MHz;gain_dB;phase_deg", (HERTZ / 1e6, DB, DEGREES), {}),
        ("f (mHz);abs;Phase (°)", (HERTZ * 1e3, abs(G), DEGREES), {}),
        ("omega;Magnitude (V/V);Phase (rad)", (2 * np.pi * HERTZ, abs(G), RADIANS), {}),
        ("Freq;Mag;Phase\nrad/s;dB;deg", (2 * np.pi * HERTZ, DB, DEGREES), {}),
        ("", (HERTZ, DB, RADIANS), {"form": "db", "frequency_unit": "hz", "phase_unit": "rad"}),
        (
            "n;b;a;x",
            (HERTZ**2, G.imag, G.real, 60 * HERTZ),
            {"form": "ri", "frequency_unit": "rpm", "columns": "x,a,b"},
        ),
    ],
)
def test_tables(table, header, columns, options):
    frf = table(header, *columns, **options)
    np.testing.assert_allclose(frf.frequency, HERTZ)
    np.testing.assert_allclose(frf.response[:, 0, 0], G, atol=1e-14)


@pytest.mark.parametrize(
    ("header", "columns", "flag"),
    [
        ("Frequency;Real;Imag", (HERTZ, G.real, G.imag), "--frequency-unit"),
        ("f (Hz);dB;Phase", (HERTZ, DB, DEGREES), "--phase-unit"),
        ("f (Hz);Gain;Phase (deg)", (HERTZ, abs(G), DEGREES), "--form"),
        ("f (Hz);Magnitude;Phase (deg)", (HERTZ, DB, DEGREES), "--form"),
        ("", (HERTZ, G.real, G.imag), "--form"),
        ("f (Hz);Re;Im;f2 (Hz)", (HERTZ, G.real, G.imag, HERTZ + 1), "--columns"),
    ],
)
def test_an_ambiguous_table_names_the_option(table, header, columns, flag):
    with pytest.raises(ParsidError, match=flag):
        table(header, *columns)


def test_a_bare_magnitude_is_a_ratio_with_a_warning(table):
    with pytest.warns(ParsidWarning, match="to be a ratio"):
        table("f (Hz);Magnitude;Phase (deg)", HERTZ, abs(G), DEGREES)


@pytest.mark.parametrize(
    "names", [("H11", "H21", "H12"), ("y1/u1", "y2/u1", "y1/u2"), ("u1 -> y1", "u1 -> y2", "u2 -> y1")]
)
def test_paths_are_told_by_their_names(table, names):
    header = ";".join(["Hz", *(f"{name} {part}" for part in ("re", "im", "var") for name in names)])
    columns = [k * part for part in (G.real, G.imag, HERTZ) for k in (1, 2, 3)]
    frf = table(header, HERTZ, *columns)
    np.testing.assert_allclose(frf.response[0] / G[0], [[1, 3], [2, np.nan]])
    np.testing.assert_allclose(frf.variance[0], [[1, 3], [2, np.nan]])
    np.testing.assert_allclose(
        table(header, HERTZ, *columns, inputs="u2", outputs=0).response[:, 0, 0], 3 * G
    )


def test_touchstone(tmp_path):
    (path := tmp_path / "filter.S2P").write_text(
        "! a remark\n# MHz S DB R 50\n1 0 0 -20 90 -40 0 0 180\n2 0 0 0 0 0 0 0 0\n"
    )
    frf = parsid.read_frequency(path)
    np.testing.assert_allclose(frf.frequency, [1e6, 2e6])
    np.testing.assert_allclose(frf.response[0], [[1, 0.01], [0.1j, -1]], atol=1e-14)
    with pytest.raises(ParsidError, match="no output 'b3'"):
        parsid.read_frequency(path, outputs="b3")
    path.write_text("# MHz S DB R 50\n1 0 zero\n")
    with pytest.raises(ParsidError, match="damaged"):
        parsid.read_frequency(path)


@pytest.mark.parametrize("binary", [0, 1])
def test_uff(tmp_path, binary):
    import pyuff

    def function(node, direction, values, kind=4):
        ends = {
            "rsp_node": node,
            "rsp_dir": direction,
            "ref_node": 1,
            "ref_dir": 3,
            "rsp_ent_name": "NONE",
            "ref_ent_name": "NONE",
        }
        kinds = {
            f"{axis}_spec_data_type": code
            for axis, code in (("abscissa", 18), ("ordinate", 12), ("orddenom", 13))
        }
        return pyuff.prepare_58(
            binary=binary, func_type=kind, x=np.arange(4.0), data=values, abscissa_spacing=1, **ends, **kinds
        )

    sets = [function(7, 3, G), function(8, -1, 2 * G), function(7, 3, HERTZ / 10, kind=6)]
    pyuff.UFF(str(path := tmp_path / "test.uff")).write_sets(sets, "add")
    frf = parsid.read_frequency(path)
    assert (frf.input_names, frf.output_names) == (("1+Z",), ("7+Z", "8-X"))
    np.testing.assert_allclose(frf.frequency, np.arange(4))
    np.testing.assert_allclose(frf.response[..., 0], np.c_[G, 2 * G])
    np.testing.assert_allclose(frf.coherence[:, 0], HERTZ / 10)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.s1p", "skrf.io.touchstone", "touchstone"), ("a.unv", "pyuff", "uff")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_text("1 0 0")
    with pytest.raises(ParsidError, match=rf"parsid\[{extra}\]. Run: pip install "):
        parsid.read_frequency(tmp_path / name)
