"""``parsid batch``, as a user runs it."""

import csv
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import parsid
from parsid._platform import try_lock
from parsid.cli import main
from parsid.cli._batch import _run, _task
from parsid.cli._batch._folder import JOURNAL, open_folder
from parsid.numerics import _jit
from tests.cluster import local_cluster
from tests.support import experiment

QUICK = ["-u", "heater", "-y", "temp", "--method", "subspace", "--max-order", "2"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX locks and file names")


@pytest.fixture
def batch(capsys, tmp_path, monkeypatch):
    """Return a function that runs a batch beside data/a.csv and data/b.csv: (exit code, output, messages)."""
    monkeypatch.chdir(tmp_path)
    record("data/a.csv", seed=1)
    record("data/b.csv", seed=2)

    def invoke(*words, command="batch"):
        with pytest.raises(SystemExit) as stop:
            main([command, *QUICK, *map(str, words)])
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.fixture
def fitted(monkeypatch):
    """Spare the start of workers, and return the names of the files that get fitted."""
    names = []

    def in_process(function, tasks, **_):
        for task in tasks:
            names.append(task.path.name)
            yield function(task)

    monkeypatch.setattr(_run, "as_finished", in_process)
    return names


def record(name, seed=0):
    Path(name).parent.mkdir(exist_ok=True)
    data = experiment(noise=0.05, seed=seed)
    np.savetxt(name, np.c_[data.u, data.y], delimiter=",", header="heater,temp", comments="")


def table(folder="models"):
    with open(Path(folder, "summary.csv"), encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def models(folder="models"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.json")}


def test_models_equal_those_of_fit_whatever_the_workers(batch):
    assert batch("data", "--jobs", 1, "--out", "one")[0] == 0
    code, output, _ = batch("data", "--jobs", 2, "--json")
    assert code == 0 and models() == models("one") and table() == table("one")
    alone = json.loads(batch("data/a.csv", "--save", "a.json", "--json", command="fit")[1])
    assert Path("a.json").read_bytes() == models()["a.json"]
    assert json.loads(output)["files"][0]["validation"] == alone["validation"]
    assert float(table()[0]["fit temp"]) == alone["validation"]["fit"][0]
    assert parsid.load("models/b.json").poles() == pytest.approx([0.8], abs=0.01)


def test_a_cluster_needs_neither_folder_and_gives_the_same_results(batch, tmp_path_factory, monkeypatch):
    Path("data/bad.csv").write_text("no numbers\n")
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir(tmp_path_factory.mktemp("cluster"))  # where the relative paths lead nowhere
        with local_cluster(workers=1) as cluster:
            elsewhere.undo()
            assert batch("data", "--scheduler", cluster.scheduler_address, "--out", "far")[0] == 1
    batch("data", "--jobs", 1)
    assert len(models("far")) == 2 and models("far") == models() and table("far") == table()


def test_bad_files_are_named_and_tried_again(batch, fitted):
    Path("data/a0.csv").write_text("no numbers\n")
    code, output, messages = batch("data")
    assert code == 1 and "2 fitted" in output and "a0.csv: There is no column" in messages
    assert [row["status"] for row in table()] == ["ok", "failed", "ok"]
    record("data/a0.csv")
    assert batch("data")[0] == 0 and fitted[3:] == ["a0.csv"]


def test_a_file_that_kills_its_worker_fails_alone(batch, monkeypatch):
    def perform(task):
        return os._exit(1) if task.path.name == "a.csv" else _task.perform(task)

    monkeypatch.setattr(_run, "perform", perform)
    code, _, messages = batch("data", "--jobs", 1)
    assert code == 1 and "a.csv: Its worker died" in messages and list(models()) == ["b.json"]


def test_only_what_changed_is_refitted(batch, fitted):
    def refitted(*words):
        fitted.clear()
        assert batch("data", *words)[0] == 0
        return fitted

    refitted()
    first = table()
    os.utime("data/a.csv", (0, 0))
    assert refitted("--jobs", 3) == [] and table() == first
    record("data/b.csv", seed=3)
    assert refitted() == ["b.csv"]
    Path("models/a.json").write_text("{")
    assert refitted() == ["a.csv"]
    Path("models/b.json").unlink()
    assert refitted() == ["b.csv"]
    assert refitted("--order", 2) == ["a.csv", "b.csv"]
    assert refitted("--order", 2, "--dt", 2) == ["a.csv", "b.csv"]
    assert sorted(models()) == ["a.json", "b.json"]


def test_a_mistyped_option_costs_no_models(batch, fitted):
    batch("data")
    before = models()
    code, _, messages = batch("data", "--method", "subpsace")
    assert code == 1 and messages.count("--method") == 1 and models() == before
    assert [row["model"] for row in table()] == ["", ""]
    assert "0 fitted, 2 kept" in batch("data")[1]


def test_the_remains_of_a_kill_do_no_harm(batch, fitted):
    batch("data/a.csv")
    with open(Path("models", JOURNAL), "ab") as journal:
        journal.write(b'\n{"file": "../da')
    Path("models/.parsid-0123.tmp").write_text("{")
    assert batch("data")[0] == batch("data")[0] == 0 and fitted == ["a.csv", "b.csv"]


def test_an_interrupted_batch_lists_what_is_left(batch, monkeypatch):
    def interrupted(function, tasks, **_):
        yield function(next(tasks))
        raise KeyboardInterrupt

    monkeypatch.setattr(_run, "as_finished", interrupted)
    assert batch("data")[0] != 0 and [row["status"] for row in table()] == ["ok", "pending"]


def test_a_killed_batch_leaves_no_workers_and_resumes(batch, fitted):
    for seed in range(30):
        record(f"data/{seed}.csv", seed)
    words = [sys.executable, "-m", "parsid", "batch", "data", "--jobs", "2", *QUICK]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while not models() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
        process.communicate(timeout=60)  # returns once every process that inherited the pipe has ended
    saved = models()
    assert 0 < len(saved) < 32
    assert batch("data")[0] == 0 and len(fitted) == 32 - len(saved)
    assert len(models()) == len(table()) == 32 and saved.items() <= models().items()


def test_files_that_share_a_stem_keep_their_own_models(batch, fitted):
    batch("data")
    first = models()["a.json"]
    record("data/a.txt", seed=3)
    record("more/a.txt", seed=4)
    assert batch("more", "data", "data/a.csv")[0] == 0
    assert [row["model"] for row in table()] == ["a.txt.json", "a.json", "a.txt-2.json", "b.json"]
    assert len(set(models().values())) == 4 and models()["a.json"] == first


def test_outputs_beside_the_data_are_never_inputs_and_replace_nothing(batch, fitted):
    Path("data/a.json").write_text("mine")
    Path("data/notes.md").write_text("mine")
    before = {path: path.read_bytes() for path in Path("data").iterdir()}
    assert "notes.md" in batch("data", "--out", "data")[2]
    assert batch("data", "data/summary.csv", "data/b.json", "--out", "data")[0] == 0
    assert fitted == ["a.csv", "b.csv"] and [row["model"] for row in table("data")] == ["a-2.json", "b.json"]
    assert all(path.read_bytes() == contents for path, contents in before.items())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere"], "does not exist"),
        (["."], "Found no measurements"),
        (["data", "--out", "data/a.csv"], "as a folder"),
        (["data", "--out", "data"], "not a batch's summary"),
    ],
)
def test_unusable_paths_are_refused_before_any_work(batch, fitted, words, message):
    record("data/summary.csv")
    code, _, messages = batch(*words)
    assert code == 1 and message in messages and not fitted


@posix_only
def test_names_stay_text(batch, fitted):
    for name in ("=1+1.csv", 'Ofen, "groß"\n.csv'):
        shutil.copy("data/a.csv", name)
    assert batch(".")[0] == 0
    assert [row["file"] for row in table()] == ["'=1+1.csv", 'Ofen, "groß"\n.csv']


@posix_only
def test_two_batches_cannot_share_a_folder(batch):
    with open_folder(Path("models"), ""):
        assert "Another batch" in batch("data")[2]


@posix_only
def test_a_worker_waits_while_another_compiles(tmp_path, monkeypatch):
    monkeypatch.setattr(_jit, "__file__", shutil.copy(_jit.__file__, tmp_path))

    def compile_kernel():
        with _task._compiling_in_turn():
            _jit.compile_listeners[-1]()

    worker = threading.Thread(target=compile_kernel)
    with open(_jit.__file__, "rb") as other:
        assert try_lock(other)
        worker.start()
        worker.join(0.3)
        assert worker.is_alive()
    worker.join(60)
    assert not worker.is_alive()


@pytest.mark.parametrize("flag", ["-o", "--out-dir", "--save"])
def test_patterns_are_expanded_and_options_have_their_usual_spellings(batch, fitted, flag):
    record("data/deeper/c.csv")
    assert batch("data/**/[ac].csv", flag, "results", "-j", 1)[0] == 0
    assert fitted == ["a.csv", "c.csv"] and Path("results/c.json").exists()


@pytest.mark.parametrize(
    "words", [["--input-before", "0"], ["--from", "10"], ["--to", "150"], ["--hold", "heater"]]
)
def test_a_changed_file_option_refits(words, batch, fitted):
    for options in ([], words, words):
        assert batch("data", *options)[0] == 0
    assert len(fitted) == 4


def test_a_locked_summary_does_not_stop_the_batch(batch, fitted, monkeypatch):
    def replace(draft, target, replace=os.replace):
        if Path(target).name == "summary.csv":
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    with monkeypatch.context() as locked:
        locked.setattr(os, "replace", replace)
        code, _, messages = batch("data")
    assert code == 0 and "The batch goes on" in messages and "Wrote" not in messages
    assert "2 kept" in batch("data")[1] and Path("models/summary.csv").exists()


def test_brackets_in_a_pattern_are_first_taken_as_they_stand(batch, fitted):
    record("data/run[1].csv")
    record("data/run1.csv")
    batch("data/run[1]*")
    assert fitted == ["run[1].csv"]
