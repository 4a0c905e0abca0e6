"""From a record to a model by way of its frequency response."""

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Progress
from parsid.data._data import Data
from parsid.data._frequency import FrequencyData
from parsid.data._limits import MAX_ORDER
from parsid.estimators._frequency._estimate import ResponseWishes, identify_response, with_warnings
from parsid.estimators._frequency._measure import measure
from parsid.estimators._frequency._records import MANY_LINES
from parsid.estimators._leftover_noise import noise_model
from parsid.estimators._prepare import prepare
from parsid.estimators._screen._faults import find_faults
from parsid.models._model import Model
from parsid.models._modes import RESONANT
from parsid.validation._frequency import validate_response

_FEWEST_MODES = 2  # one resonance is no strain on the time domain
_CLEAR, _PROMINENT = 3.0, 2.0  # standard errors by which a peak must clear this multiple of its valleys
_EXPLAINED, _AT_NOISE = 90.0, 1.5  # VAF, or errors over noise, at which no second opinion is needed


def for_record(model: Model, data: Data) -> Model:
    """Return the model with what a response cannot show: the operating point and the disturbance."""
    data, info = model._matching(data), {**model.info, "samples": len(data)}
    bare = model.replace(covariance=None, u_offset=data.u.mean(axis=0), y_offset=data.y.mean(axis=0))
    if model._outgrows(data):
        return model.replace(u_offset=bare.u_offset, y_offset=bare.y_offset, info=info)
    errors = [run.y - bare._track(run, None) for run in data.runs]
    shift = np.concatenate(errors).mean(axis=0)
    disturbance, covariance = noise_model([each - shift for each in errors])
    return model.replace(
        u_offset=bare.u_offset,
        y_offset=bare.y_offset + shift,
        disturbance=disturbance,
        noise_covariance=covariance,
        info=info,
    )


def by_response(data: Data, wishes: ResponseWishes, progress: Progress | None) -> Model | None:
    """Return a model of a resonant structure from a record whose spectra are exact; None for other plants.

    A sharp peak is far quicker to fit than its long ringing in time. An input that repeats, or that is over
    at once, carries no noise from feedback, so a closed loop does no harm.
    """
    try:
        frf, doubt = measure(data)
    except ParsidError:  # the time domain has its own account of such a record
        return None
    if doubt or len(frf) < MANY_LINES or not _peaks(frf):
        return None
    prepare(data, wishes.order, MAX_ORDER)  # for its checks
    if _checks.flag(wishes.screen, "screen") and find_faults(data)[2]:
        return None  # a spike spreads over the whole spectrum
    model = identify_response(frf, wishes, progress)
    if not isinstance(model, Model) or (abs(model._modes().damping) < RESONANT).sum() < _FEWEST_MODES:
        return None
    scores = validate_response(model, frf, 1, 0.5, "")
    if not ((scores.vaf > _EXPLAINED) | (scores.noise_ratio < _AT_NOISE)).all():
        return None
    reason = f"{model.info['reason']} It was fitted to the record's frequency response. {frf.notes[-1]}"
    model.info.update(reason=reason, masked=[], events=[], delay=list(model.delay))
    return with_warnings(for_record(model, data))


def _peaks(frf: FrequencyData) -> bool:
    """Say whether some path has several peaks that stand well above both their valleys and the noise."""
    noise = 0.0 if frf.variance is None else _CLEAR * np.sqrt(frf.variance)
    upper, lower = abs(frf.response) + noise, abs(frf.response) - noise
    for path in np.ndindex(upper.shape[1:]):
        count, valley, top = 0, np.inf, 0.0
        for most, least in zip(upper[:, *path].tolist(), lower[:, *path].tolist(), strict=True):
            if top > _PROMINENT * most:  # it has come down again
                count, valley, top = count + 1, most, 0.0
            valley, top = min(valley, most), max(top, least) if least > _PROMINENT * valley else top
        if count >= _FEWEST_MODES:
            return True
    return False
