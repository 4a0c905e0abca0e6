"""What the worker processes do for the page: the workflow's results, put into words and files."""

import io
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from parsid._types import Progress
from parsid._workflow._fitting import Outcome
from parsid._workflow._job import MODEL_FILE, FitJob
from parsid._workflow._tuning import LoopChoices
from parsid._workflow._warm_up import compiling_ahead
from parsid.data._data import Data
from parsid.models._base import StoredModel
from parsid.models._display import dynamic_order
from parsid.models._model import Model
from parsid.report import _tables
from parsid.report._verdict import Verdict, verdict


@dataclass(frozen=True)
class FittedModel:
    """A job's outcome, with all that the page says about it."""

    job: FitJob
    outcome: Outcome
    verdict: Verdict
    order: int  # without the states that only hold dead time
    description: str
    tables: list[_tables.ReportTable]
    loop: LoopChoices  # to start from


def fitted(job: FitJob, progress: Progress) -> FittedModel:
    """Run a job, and judge its model."""
    with compiling_ahead():
        outcome = job.run(progress)
    model, validation = outcome.model, outcome.validation
    progress("Judging the model", 0, 0)
    lines = [repr(model), *_tables.roughly(model)]
    if validation.data.dt_assumed:
        lines.append("  Times are in samples. Set the sample time under Reading options.")
    tables = [table for table in (_tables.modes(model), _tables.scores(validation)) if table]
    judged = verdict(model, validation, warnings=outcome.warnings)
    order = dynamic_order(model._core()) if isinstance(model, Model) else len(cast(Any, model).A)
    loop = LoopChoices.first_for(cast(Data, validation.data))
    return FittedModel(job, outcome, judged, order, "\n".join(lines), tables, loop)


def model_file(model: StoredModel) -> bytes:
    """Return what ``--save`` writes."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, MODEL_FILE))
        return path.read_bytes()


def report_file(outcome: Outcome, command: str) -> bytes:
    """Return what ``--report`` writes."""
    from parsid.report._page import build

    return build(outcome.model, outcome.validation, warnings=outcome.warnings, command=command).html.encode()


def c_files(model: StoredModel, loop: LoopChoices, controller: bool) -> bytes:
    """Return what ``parsid export`` writes, as a zip archive."""
    buffer = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(buffer, "w") as archive:
        for path in loop.export(model, Path(folder), controller=controller):
            archive.write(path, path.name, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
