"""The workbench's command, its worker, and the workflow behind it, without a browser."""

import asyncio
import json
import multiprocessing
import os
import socket
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import parsid
from parsid._workflow._compare import compare
from parsid._workflow._files import FileChoices
from parsid._workflow._flags import flags, words
from parsid._workflow._guess import roles
from parsid._workflow._job import FitJob
from parsid._workflow._overview import GivenFile, example, overview
from parsid._workflow._recipe import Recipe
from parsid._workflow._tuning import LoopChoices
from parsid.app._worker import WorkCancelled, WorkerProcess
from parsid.cli import main
from parsid.models._curve import Curve
from tests.support import FIRST_ORDER, experiment


def run(*words):
    with pytest.raises(SystemExit) as end:
        main(list(words))
    return end.value.code or 0


def test_a_missing_extra_gets_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nicegui", None)
    assert run("app") == 1
    assert 'parsid[app]. Run: pip install "nicegui"' in capsys.readouterr().err


def test_a_missing_file_and_a_busy_port_are_named(tmp_path, capsys):
    pytest.importorskip("nicegui")
    assert run("app", str(tmp_path / "absent.csv")) == 1
    assert "absent.csv" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert run("app", "--port", port := str(busy.getsockname()[1])) == 1
    assert f"Cannot listen on port {port}" in capsys.readouterr().err


def test_the_command_loads_no_framework_until_it_runs():
    script = "import sys, parsid.cli._commands.app; print({'nicegui', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_stopping_the_worker_ends_its_process_and_the_next_call_gets_a_new_one():
    async def use(worker):
        first = await worker.call(os.getpid)
        sleeping = asyncio.create_task(worker.call(time.sleep, 3600))
        await asyncio.sleep(0)
        worker.stop()
        with pytest.raises(WorkCancelled):
            await sleeping
        assert first not in [child.pid for child in multiprocessing.active_children()]
        with pytest.raises(parsid.ParsidError, match="ended without a result"):
            await worker.call(os._exit, 1)

    worker = WorkerProcess()
    try:
        asyncio.run(use(worker))
    finally:
        worker.stop()


@pytest.mark.parametrize(
    ("signals", "inputs", "outputs"),
    [
        ({"NiveauTank2": 900, "SollNiveauTank2": 0, "PumpeRechts": 1}, [2], [0]),
        ({"Heater temp": 90, "Heater 1": 80, "Heater 2": 70}, [1, 2], [0]),
        ({"F": 900, "m_1": 900, "m_2": 900}, [0], [1, 2]),
        ({"PV": 900, "SP": 4}, [1], [0]),
        ({"temp 1": 90, "temp 2": 90}, [0], [1]),
        ({"valve 1": 9, "valve 2": 9}, [0], [1]),
        ({"sway": 90, "spare": 0}, [], [0]),
        ({"spare": 0}, [], []),
    ],
)
def test_roles_are_guessed(signals, inputs, outputs):
    assert roles(list(signals), list(signals.values())) == (inputs, outputs)


def test_choices_go_from_text_to_the_words_of_a_command():
    known = flags(Recipe)
    recipe = Recipe(delay=known["delay"].parse("1, 2"), hold_out=known["hold_out"].parse(" "), screen=False)
    assert words(recipe) == ["--delay", "1", "--delay", "2", "--no-screen"]
    assert words(FileChoices(inputs=["a,b"], start="5")) == ["-u", "a,b", "--from", "5"]
    assert known["order"].named_in("Set --order.") and not known["order"].named_in("Set --date-order.")


def test_a_stretch_of_dates_reads_the_samples_that_were_marked(tmp_path):
    rows = (f"2024-03-01 08:{k:02}:00,{k % 2},{k},{-k}" for k in range(60))
    (path := tmp_path / "log.csv").write_text("\n".join(["When,Valve (%),T (K),T (F)", *rows]))
    record = overview(GivenFile(path, "log.csv"), FileChoices())
    assert record.keys == ["Valve", "T (K)", "T (F)"]
    span = record.snapped((record.span[0] + 570, record.span[0] + 1230))
    start, stop = record.spelt(span)
    assert (start, stop) == ("2024-03-01 08:10:00", "2024-03-01 08:20:00")
    assert record.typed("08:10", "20min") == span
    assert record.spelt(record.beside(span)) == ("2024-03-01 08:21:00", "2024-03-01 08:59:00")
    data = FileChoices(outputs=["T (K)"], start=start, stop=stop).read([path])
    assert data.y[:, 0].tolist() == list(range(10, 21))
    with pytest.raises(parsid.ParsidError, match="fewer than two samples"):
        record.snapped((span[0] + 1, span[0] + 2))


def test_a_frequency_response_is_not_taken_for_a_record(tmp_path):
    rows = (f"{k},{-k},{-2 * k}" for k in range(1, 30))
    (path := tmp_path / "copy.csv").write_text(
        "\n".join(["Frequency (Hz),Magnitude (dB),Phase (deg)", *rows])
    )
    with pytest.raises(parsid.ParsidError, match=r"^bode.csv: This is a frequency response"):
        overview(GivenFile(path, "bode.csv"), FileChoices())


def test_overlapping_stretches_cast_doubt_on_the_score(tmp_path):
    job = FitJob(example(tmp_path), FileChoices(["heater"], ["temp"]), Recipe(), ("0", "300"), overlaps=True)
    outcome = job.run()
    assert len(outcome.validation.data) == 151
    assert any("overlaps" in warning for warning in outcome.warnings)


def test_only_models_of_the_same_signals_are_compared():
    reference = parsid.validate(FIRST_ORDER, experiment())
    others = [parsid.Model(0.5, 1, 1, 0), FIRST_ORDER.replace(output_names=["z"]), FIRST_ORDER.replace(dt=2)]
    exact, poor, *unlike = compare([FIRST_ORDER, *others], reference)
    assert exact.fit[0] > 99.9 and poor.fit[0] < 70 and unlike == [None, None]
    assert [exact.step[-1, 0, 0], poor.step[-1, 0, 0]] == pytest.approx([5, 2], rel=0.05)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_fast_logger_does_not_lead_to_a_wild_gain(unit):
    model = parsid.ProcessModel(6 * unit, [100], 0, dt=0.05)
    loop = LoopChoices.first_for(parsid.Data([7, 8], [0, 6 * unit]))
    tuned = loop.tune(model)
    assert 5 < 6 * unit * tuned.pid.kp <= 25 and not tuned.warnings
    assert str(tuned.pid.sample_time) in loop.commands(model, tuned)[-1]
    assert "very high" in replace(loop, sample_time=0.05).tune(model).warnings[0]


def test_a_nonlinear_model_is_tuned_at_the_set_point_and_the_commands_agree(tmp_path, monkeypatch, capsys):
    valve = Curve([0, 1, 2], [0, 1, 1.5], smooth=False)
    model = parsid.NonlinearModel(0.5, 0, 1, curves=[valve], Bw=1, Dz=1)
    low, high = (LoopChoices(at_output=(level,)) for level in (1.0, 2.5))
    tuned = high.tune(model)
    assert tuned.pid.ki == pytest.approx(2 * low.tune(model).pid.ki, rel=1e-3)
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    linearise, _, tune, _ = high.commands(model, tuned)
    assert run(*linearise[1:]) == 0
    capsys.readouterr()
    assert run(*tune[1:], "--json") == 0
    assert np.isclose(json.loads(capsys.readouterr().out)["ki"], tuned.pid.ki)
