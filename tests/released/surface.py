"""What users' programs can depend on, as plain data.

At a release, ``python -m tests.released.surface`` records it in ``interface.json``.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import typer

import parsid
from parsid import design
from parsid.cli import _app, main

RECORD = Path(__file__).with_name("interface.json")
PACKAGES = ("", ".control", ".design", ".filtering", ".plants", ".plot", ".report", ".solvers")


def arguments(function):
    """Return "name", "name=" if it has a default, and "*name" or "*name=" if it is keyword-only."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_POSITIONAL: "..."}
    marks[inspect.Parameter.VAR_KEYWORD] = "**"
    return [
        marks.get(each.kind, "") + each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


def names():
    """Return every public name, with its arguments if it is called and None if not."""
    found = {}
    for package in (importlib.import_module(f"parsid{suffix}") for suffix in PACKAGES):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            plain = inspect.isclass(value) and issubclass(value, Exception | str)
            found[path] = arguments(value) if callable(value) and not plain else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": called for member, called in _members(value)}
    return found


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("parsid")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*fields, *(name for base in own for name in vars(base))}:
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield member, arguments(value) if callable(value) else None


def _record():
    u = design.prbs(300, hold=3)
    noise = 0.05 * np.random.default_rng(0).standard_normal((300, 1))
    return parsid.Data(u, parsid.Model(0.8, 1, 1).simulate(u) + noise)


def attributes():
    """Return what instances hold beyond their class, and the keys of each estimator's ``info``."""
    data, structure = _record(), design.OutputError([1], [-0.8], noise_variance=0.01)
    models = {name: getattr(parsid, name)(data) for name in ("identify", "subspace", "n2sid")}
    models["refine"] = parsid.refine(models["subspace"], data)
    models["fit_parameters"] = design.fit_parameters(structure, data).model
    instances = [
        *(data, structure, models["refine"], parsid.MPC(models["refine"], horizon=5)),
        parsid.QuadraticModel(0.5, 1, 1, F=-0.25, terms=[(0, 0)]),
        design.design_input(structure, samples=100, objective="D", max_power=1),
    ]
    found = {type(each).__name__: [name for name in vars(each) if name[0] != "_"] for each in instances}
    return found | {f"{name} info": list(model.info) for name, model in models.items()}


def flags():
    """Return each command's arguments and every spelling of its options."""
    commands = typer.main.get_command(_app._build()).commands
    return {
        name: [word for each in command.params for word in (*each.opts, *each.secondary_opts)]
        for name, command in commands.items()
    }


def json_fields():
    """Return the dotted paths of what each command prints with ``--json``."""
    columns = "-u heater -y temp"
    commands = [
        f"fit run.csv {columns} --save model.json",
        "validate model.json run.csv",
        "simulate model.json run.csv",
        "inspect run.csv",
        "segment run.csv -y temp",
        "design model.json --amplitude 1",
        f"batch run.csv {columns} --out results --jobs 1",
    ]
    data, found = _record(), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("run.csv", np.c_[data.u, data.y], delimiter=",", header="heater,temp", comments="")
        for words in map(str.split, commands):
            with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
                main([*words, "--json"])
            found[words[0]] = list(dict.fromkeys(_paths(json.loads(printed.getvalue()))))
    return found


def _paths(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from _paths(item, prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from _paths(item, f"{prefix}{key}.")


if __name__ == "__main__":
    parts = [
        f' "{part.__name__}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(part().items()))
        + "\n }"
        for part in (names, attributes, flags, json_fields)
    ]
    RECORD.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
