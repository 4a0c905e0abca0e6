"""``parsid export``."""

import json
from pathlib import Path

import pytest

import parsid
from parsid.cli import main
from parsid.export import export_model, export_pid

ROOM = parsid.Model(0.9, [[0.1, 0.2]], 1, u_offset=[10, 3], input_names=["ambient", "heater"]).with_delay(2)


@pytest.fixture(autouse=True)
def _saved_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROOM.save("room.json")


def export(words=""):
    with pytest.raises(SystemExit) as stop:
        main(["export", "room.json", *words.split()])
    return stop.value.code


def assert_written(expected, folder):
    for file in expected:
        assert Path(folder, file.name).read_text() == file.read_text()


def test_a_model_goes_into_a_folder_named_after_it(capsys):
    assert export("--json") == 0
    assert list(map(Path, json.loads(capsys.readouterr().out)["files"])) == [
        Path("room_c", name) for name in ("model.h", "model.c", "model_example.c")
    ]
    assert_written(export_model(ROOM, "wanted"), "room_c")


def test_the_options_of_an_mpc_are_those_of_python():
    words = "--mpc --folder out --name heat --precision float --horizon 12 --control-horizon 4"
    words += " --move-l1 0.1 --preview"
    words += (
        " --disturbance ambient --u-min 0 --u-max 9 --max-move 0.5 --y-max 2 --y-min none --soft-weight 10"
    )
    assert (
        export(words + " --terminal-weight auto --input-weight 0.1 --input-target rest --max-iterations 99")
        == 0
    )
    options = {"u_bounds": (0, 9), "move_bounds": (-0.5, 0.5), "y_bounds": (None, 2), "soft_weight": 10}
    options |= {"terminal_weight": "auto", "input_weight": 0.1, "input_target": "rest"}
    mpc = parsid.MPC(ROOM, 12, control_horizon=4, move_l1=0.1, disturbances=["ambient"], **options)
    assert_written(
        mpc.export_c("wanted", name="heat", precision="float", preview=True, max_iterations=99), "out"
    )


def test_a_pid_is_tuned_and_exported():
    assert export("--pid --kind pid -u heater --max-sensitivity 1.6 --max-noise-gain 8 --u-min 0") == 0
    pid = parsid.tune_pid(ROOM, "pid", 1.6, max_noise_gain=8, input="heater")
    assert_written(export_pid(pid, "wanted", u_bounds=(0, None)), "room_c")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--horizon 5", "Add --mpc"),
        ("--mpc --kind pid", "Add --pid"),
        ("--u-min 0", "Add --mpc or --pid"),
        ("--mpc --pid", "not both"),
        ("--mpc --move-weight big", "--move-weight must be a number"),
        ("--mpc --move-weight 1 --u-max 1,2,3", "--u-max must have shape (2,)"),
        ("--mpc --move-weight 1 --disturbance ambiant", "Did you mean 'ambient'"),
        ("--name 2nd", "starting with a letter"),
        ("--folder room.json", "Cannot write"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(words, message, capsys):
    assert export(words) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["room.json"]
