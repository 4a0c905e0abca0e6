import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import parsid
from parsid import ParsidError, ParsidWarning


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def under_header(text, lines):
    return text.replace("\n", f"\n{lines}\n", 1)


LAYOUTS = {
    "plain": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "bars": lambda f: csv(f, sep="|"),
    "spaces": lambda f: csv(f, sep=" "),
    "aligned by spaces": lambda f: f.to_string(index=False, float_format=lambda x: f"{x:.17g}"),
    "aligned by tabs": lambda f: csv(f, sep="\t").replace(".5\t", ".5\t\t"),
    "space after commas": lambda f: csv(f).replace(",", ", "),
    "semicolons": lambda f: csv(f, sep=";"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "decimal commas and tabs": lambda f: csv(f, sep="\t", decimal=","),
    "decimal commas and spaces": lambda f: csv(f, sep=" ", decimal=","),
    "decimal commas in quotes": lambda f: csv(f, decimal=","),
    "all quoted": lambda f: csv(f, quoting=1),
    "declared separator": lambda f: "sep=;\n" + csv(f, sep=";"),
    "Windows line ends": lambda f: csv(f).replace("\n", "\r\n"),
    "old Mac line ends": lambda f: csv(f).replace("\n", "\r"),
    "delimiter ends each line": lambda f: csv(f).replace("\n", ",\n"),
    "delimiter ends only data": lambda f: csv(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "padding after a power cut": lambda f: csv(f) + "\0" * 500,
    "titles": lambda f: "Rig 4, second try\nOperator,Kim\nRate,2\n2024-03-01\n\n" + csv(f),
    "padded titles": lambda f: "Rig 4,,\nDate,2024-03-01,\n,,\n" + csv(f),
    "title as wide as the data": lambda f: "Rig,Four,Again\n" + csv(f),
    "long preamble": lambda f: "".join(f"setting {k},{k}\n" for k in range(300)) + csv(f),
    "titles above spaces": lambda f: "Rig 4 again\nSaved on a Monday\n" + csv(f, sep=" "),
    "commented header": lambda f: "# made by a script\n# " + csv(f, sep=" "),
    "commented header with commas": lambda f: "# " + csv(f),
    "header split otherwise": lambda f: "# time heater temp\n" + csv(f, sep="\t", header=False),
    "units in names": lambda f: "time (s),heater [V],temp (°C)\n" + csv(f, header=False),
    "units in spaced names": lambda f: "time (s) heater [V] temp (°C)\n" + csv(f, header=False, sep=" "),
    "units row": lambda f: under_header(csv(f), "s,V,°C"),
    "units row of dashes": lambda f: under_header(csv(f), "-,-,-"),
    "three header rows": lambda f: under_header(csv(f), "[s],[V],[K]\nSmp,Avg,Avg"),
    "underlined names": lambda f: under_header(csv(f, sep=" "), "---- ------ ----"),
    "blank rows": lambda f: under_header(csv(f), "").replace("\n5.0,", "\n\n,,\n5.0,") + "\n,,\n",
    "page headers": lambda f: csv(f[:30]) + csv(f[30:]),
    "leftover index": lambda f: csv(f, index=True),
    "two leftover indices": lambda f: csv(f.reset_index(names="Unnamed: 0"), index=True),
    "row names without a name": lambda f: csv(f, index=True, index_label=False, sep=" "),
    "upper case": lambda f: csv(f.rename(columns=str.upper)),
    "time last": lambda f: csv(f[["temp", "heater", "time"]]),
    "remarks": lambda f: csv(f.assign(remark=["a, b; c", "", "two\nlines"] * 20)),
    "status first": lambda f: csv(f.assign(q=["Good", "Bad", "Bad"] * 20)[["q", *f.columns]]),
    "Fortran exponents": lambda f: re.sub(r"e([-+])", r"D\1", csv(f, float_format="%.16e")),
    "typographic minus": lambda f: csv(f).replace("-", "\u2212"),
    "reversed": lambda f: csv(f[::-1]),
    "shuffled": lambda f: csv(f.sample(frac=1, random_state=0)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_clean_data_without_a_warning(layout, clean, write, assert_clean):
    path = write(LAYOUTS[layout](clean))
    assert_clean(parsid.read(path, "heater", "temp"))
    names = parsid.read(path).output_names
    assert sorted(name.lower().split()[0] for name in names) == ["heater", "temp"]


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize("title", ["", "A title\n"])
def test_without_a_header_columns_are_numbered(sep, title, clean, write, assert_clean):
    path = write(title + csv(clean, sep=sep, header=False))
    assert_clean(parsid.read(path, "c2", "C3"))
    assert_clean(parsid.read(path, [1], "2"))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(
            (code, "Température")
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
        ),
        ("cp1250", "Teplota věže"),
        ("cp1251", "Температура"),
        ("cp932", "温度"),
    ],
)
def test_encodings_are_found(encoding, name, clean, write, assert_clean):
    path = write(csv(clean.rename(columns={"temp": name})).encode(encoding))
    assert_clean(parsid.read(path, "heater", name))
    assert parsid.read(path, encoding=encoding).output_names[1] == name


def test_a_guessed_code_page_is_noted_and_a_wrong_one_refused(write):
    path = write("a,Temp °C\n1,2\n4,3\n".encode("cp1252"))
    data = parsid.read(path)
    assert data.output_names[1] == "Temp °C" and "--encoding" in data.notes[0]
    with pytest.raises(ParsidError, match="--encoding"):
        parsid.read(path, encoding="utf-8")


def test_units_are_kept(clean, write):
    data = parsid.read(write(under_header(csv(clean), "[s],[V],[°C]")), "heater", "temp")
    assert data.input_units + data.output_units == ("V", "°C")
    assert parsid.read(write("a,b\n5 kW,1\n3 kW,0\n"), outputs="a").output_units == ("kW",)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1.234,5|2,25|-3", [1234.5, 2.25, -3]),
        ("1,234.5|2.25|(3)", [1234.5, 2.25, -3]),
        ("1 234,5|1\u00a0000|3-", [1234.5, 1000, -3]),
        ("1'234.5|.5|+3.", [1234.5, 0.5, 3]),
        ("1,234|5,678|0,001", [1.234, 5.678, 0.001]),
        ("1,234,567|1,000|3", [1234567, 1000, 3]),
        ("TRUE|false|On", [1, 0, 1]),
        ("12%|13 %|7%", [12, 13, 7]),
    ],
)
def test_spellings_of_numbers(cells, values, write):
    path = write("a\tb\n" + "".join(f"{cell}\t7\n" for cell in cells.split("|")))
    assert_array_equal(parsid.read(path, outputs="a").y[:, 0], values)


def test_a_comma_that_may_mean_two_things_asks_for_the_option(write):
    path = write("a\tb\n1,234\t7\n5,678\t8\n")
    with pytest.raises(ParsidError, match=r"'1,234'.*--decimal"):
        parsid.read(path, outputs="a")
    assert parsid.read(path, outputs="a", decimal=",").y[0, 0] == 1.234
    assert parsid.read(path, outputs="a", decimal=".").y[0, 0] == 1234


def test_proof_of_the_decimal_mark_may_come_late(write):
    path = write("a;b\n" + "1.250;7\n" * 15_000 + "999,5;7\n")
    assert_array_equal(parsid.read(path, outputs="a").y[[0, -1], 0], [1250, 999.5])


@pytest.mark.parametrize("text", ["level\n1,5\n2,25\n3\n", "1,5\n2,05\n3,0\n"])
def test_one_column_of_decimal_commas_is_not_two(text, write):
    data = parsid.read(write(text))
    assert data.n_outputs == 1 and data.y[0, 0] == 1.5


@pytest.mark.parametrize("word", ["Bad", "#N/A", "I/O Timeout", "Sensor Fault", "-"])
@pytest.mark.parametrize("columns", [["time", "heater", "temp"], ["temp", "heater"], ["temp"]])
def test_historian_words_are_missing_samples(word, columns, clean, write):
    clean.loc[[7, 8, 30], "temp"] = np.nan
    with pytest.warns(ParsidWarning, match="3 cells of column 'temp'") as caught:
        data = parsid.read(write(csv(clean[columns], na_rep=word)), outputs="temp")
    assert len(caught) == 1
    assert_array_equal(data.y[:, 0], clean.temp)


@pytest.mark.parametrize("word", ["", "Bad"])
@pytest.mark.parametrize("columns", [["time", "heater", "temp"], ["temp", "heater"], ["temp"]])
def test_mostly_empty_columns_survive(word, columns, clean, write, read_quietly):
    clean.loc[clean.index % 20 != 9, "temp"] = np.nan
    data = read_quietly(write(csv(clean[columns], na_rep=word)), outputs="temp")
    assert_array_equal(data.y[:, 0], clean.temp)


def test_codes_for_missing_can_be_listed(write, read_quietly):
    data = read_quietly(write("a,b\n1,-9999\n5,E01\n3,inf\n2,4\n"), outputs="b", missing=[-9999, "e01"])
    assert_array_equal(data.y[:, 0], [np.nan, np.nan, np.nan, 4])


def test_blank_rows_without_time_are_skipped_unless_they_mean_missing(write):
    path = write("a,b\n1,2\n,\n5,3\n2,4\n")
    with pytest.warns(ParsidWarning, match="1 blank row"):
        assert len(parsid.read(path)) == 3
    assert_array_equal(parsid.read(path, missing="").y[:, 0], [1, np.nan, 5, 2])


@pytest.mark.parametrize("ending", ["Total,12.5,1200\n", "\nEnd of log\n", "30.0,0.1"])
def test_footers_and_a_cut_last_line_are_left_out(ending, clean, write, assert_clean):
    with pytest.warns(ParsidWarning, match="Left out 1 line"):
        assert_clean(parsid.read(write(csv(clean) + ending), "heater", "temp"))


def test_a_remark_after_the_first_row_loses_no_sample(clean, write, read_quietly, assert_clean):
    text = csv(clean).replace("\n0.5,", "\n# valve opened\n0.5,")
    assert_clean(read_quietly(write(text), "heater", "temp"))


def test_repeated_headers_without_time_separate_runs(clean, write):
    part = clean[["heater", "temp"]]
    data = parsid.read(write("Run,1\n" + csv(part[:25]) + "\nRun,2\n" + csv(part[25:])), "heater", "temp")
    assert list(map(len, data.runs)) == [25, 35]


def test_a_column_of_run_numbers_separates_runs(clean, write):
    data = parsid.read(write(csv(clean.drop(columns="time").assign(Run=[1] * 25 + [2] * 35))))
    assert (list(map(len, data.runs)), data.output_names) == ([25, 35], ("heater", "temp"))


def test_a_total_under_a_column_of_labels_is_no_sample(write):
    with pytest.warns(ParsidWarning, match="Total"):
        assert len(parsid.read(write("who,y\na,1\nb,5\nc,2\nTotal,8\n"))) == 3


def test_a_likely_code_for_missing_is_pointed_out_but_kept(write):
    with pytest.warns(ParsidWarning, match=r"-9999.*--missing"):
        assert parsid.read(write("y\n1.5\n-9999\n2.5\n")).y[1, 0] == -9999


def test_two_columns_of_whole_numbers_stay_two(write):
    data = parsid.read(write("# u y\n1,509\n0,487\n1,530\n"), "u", "y")
    assert_array_equal(data.y[:, 0], [509, 487, 530])


def test_a_line_of_spaces_is_no_sample_of_a_single_column(write, read_quietly):
    assert_array_equal(read_quietly(write('y\n1.5\n  \n""\n2.5\n ')).y[:, 0], [1.5, np.nan, 2.5])


def test_names_that_are_numbers(clean, write, assert_clean):
    path = write("time,101,102\n" + csv(clean, header=False))
    assert_clean(parsid.read(path, "101", "102", header_line=1))
    with pytest.warns(ParsidWarning, match="--header-line"):
        assert_clean(parsid.read(write("0,1,2\n" + csv(clean, header=False)), 1, 2))


def test_exact_names_win_and_names_may_hold_commas(write):
    path = write('t,T,"Flow, inlet"\n0,5,1\n2,3,0\n4,4,1\n')
    data = parsid.read(path, "Flow, inlet", "T")
    assert (data.dt, data.y[0, 0], data.u[0, 0]) == (2, 5, 1)


ROWS = "".join(f"{k},{k % 3}.5,{k % 7}.25\n" for k in range(1, 20))


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        ("", {}, "empty"),
        ("t,u,y\n", {}, "no rows of numbers"),
        ("t,u,y\n" + ROWS, {"outputs": "yy"}, "no column 'yy'.*'t', 'u', 'y'"),
        ("t,u,y\n" + ROWS, {"outputs": 3}, "numbers start at 0"),
        ("t,u,y\n" + ROWS, {"inputs": "y", "outputs": 2}, "chosen twice"),
        ("t,y,y\n" + ROWS, {"outputs": "y"}, "fits columns 1, 2"),
        ("t,u,y\n" + ROWS + "20,1.5,1O.5\n", {}, "'1O.5' in column 'y', line 21"),
        ("u,t,y\nabout 1,1.5,2\n" + ROWS, {"time": False, "outputs": "u"}, "'about 1'.*line 2"),
        ("t,u,y\n" + ROWS + "20,1,5,2,25\n" + ROWS, {}, "Line 21 has 5 values"),
        ("t,u,y\n" + ROWS.replace(".", ","), {}, "names 3 columns.*Decimal commas"),
        (("t,u,y\n" + ROWS + "20,1.5\n" + ROWS).replace(",", " "), {}, "Line 21 has 2 values"),
        ("t,u,y\n" + ROWS + "t,y,u\n" + ROWS, {}, "Line 21 seems to open another table"),
        ("t,u,y\n" + ROWS + '20,1,"2\n' + ROWS, {}, "line 21.*quotation mark"),
        ("a,b\n1 V,1\n300 mV,2\n", {"outputs": "a"}, "mixes units"),
        ("a,b\nred,1\nblue,2\n", {"outputs": "a"}, "holds text"),
        ("a,b\n,1\n,2\n", {"outputs": "a"}, "'a' is empty"),
        (ROWS.replace("\n", ",") + "\n", {}, "Transpose"),
        ("a,b\n1,2\n", {"sheet": "x"}, "no sheets"),
        ("a,b\n1,2\n", {"dt": 0}, "dt must be"),
        ("a,b\n1,2\n", {"outputs": 1.5}, "by name or by number"),
        ("a,b\n1,2\n", {"encoding": "zlib"}, "encoding must be"),
    ],
)
def test_faults_are_named(text, choice, message, write):
    with pytest.raises(ParsidError, match=message):
        parsid.read(write(text), **choice)


def test_a_fault_in_an_unused_column_does_no_harm(write):
    assert len(parsid.read(write("t,u,y\n" + ROWS + "20,1.5,1O.5\n"), outputs="u")) == 20


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=2, max_size=30
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_every_float_comes_back_exactly(rows, marks, write, read_quietly):
    lines = [marks[0].join(f"{value:.16e}".replace(".", marks[1]) for value in row) for row in rows]
    data = read_quietly(write("\n".join([f"u{marks[0]}y", *lines])), "u", "y")
    assert_array_equal(np.hstack([data.u, data.y]), rows)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.lists(st.sampled_from([*'0123 ,;.\t\n\n"-:#', "time", "Bad", "2024-01-01", "1e999"]), max_size=60))
def test_any_text_gives_data_or_a_known_cause(write, read_quietly, pieces):
    try:
        assert len(read_quietly(write("".join(pieces)))) > 0
    except ParsidError as error:
        assert error.__cause__ is None


def test_plain_numbers_load_no_table_library(write):
    code = f"import parsid, sys; parsid.read({str(write(ROWS))!r}); print(sorted(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not re.search("'(pandas|scipy|pyarrow|numba)'", loaded)


@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize(
    "title", ["Rig 4 test", "Operator: J. Smith", "Rate{0}10\nChannels{0}2", "Log{0}{0}"]
)
def test_a_title_does_not_name_the_columns_of_a_file_without_header(
    title, sep, clean, write, read_quietly, assert_clean
):
    text = title.format(sep) + "\n" + csv(clean, sep=sep, header=False)
    assert_clean(read_quietly(write(text), "c2", "c3"))


def test_historian_phrases_stay_one_cell_between_spaces(write):
    path = write("u y\n1.5 2.5\nBad Bad\n2.5 I/O Timeout\nNo Data 1.5\n0.5 3.5\n4.5 1.5\n1.5 0.5\n")
    with pytest.warns(ParsidWarning, match="I/O Timeout"):
        data = parsid.read(path, "u", "y")
    assert_array_equal(np.c_[data.u, data.y][1:4], [[np.nan, np.nan], [2.5, np.nan], [np.nan, 1.5]])


def test_spaces_decimal_commas_and_a_column_of_words(clean, write, assert_clean):
    text = csv(clean.assign(quality="Good"), sep=" ", decimal=",")
    assert_clean(parsid.read(write(text), "heater", "temp"))


def test_commas_for_both_decimals_and_columns_are_refused(clean, write):
    with pytest.raises(ParsidError, match="both the decimals and the columns"):
        parsid.read(write(csv(clean, header=False).replace(".", ",")), 1, 2)


def test_a_row_of_units_may_open_with_the_unit_one(clean, write, assert_clean):
    path = write(under_header(csv(clean[["heater", "temp"]]), "1,K"))
    assert_clean(parsid.read(path, "heater", "temp"), dt=1)


def test_a_name_like_a_formula_is_kept_whole(clean, write):
    assert parsid.read(write(csv(clean).replace("temp", "=A1+B1")), 1, 2).output_names == ("=A1+B1",)


def test_jittered_time_is_found_in_a_middle_column_without_header(clean, write, assert_clean):
    jittered = clean.assign(time=clean.time + 0.02 * (-1) ** np.arange(60))[["heater", "time", "temp"]]
    assert_clean(parsid.read(write(csv(jittered[::-1], header=False)), 0, 2))


def test_a_column_that_may_be_time_is_not_passed_over_silently(clean, write):
    path = write(csv(clean[["heater", "time", "temp"]][::-1]).replace("time", "position"))
    with pytest.warns(ParsidWarning, match="if 'position' is time"):
        parsid.read(path, "heater", "temp")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Температура температура Давление РАСХОД Уровень скорость"),
        ("cp1255", "טמפרטורה מהירות ספיקה"),
        ("cp1253", "Θερμοκρασία Πίεση ταχύτητα"),
        ("cp1256", "الحرارة الضغط"),
    ],
)
def test_one_word_shows_its_code_page(encoding, names, write):
    for name in names.split():
        assert parsid.read(write(f"u,{name}\n1,2.5\n0,3.5\n".encode(encoding))).output_names[1] == name
