"""What ``nonlinear`` records about its choice, and what it warns of."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parsid.data._data import Data
from parsid.estimators._nonlinear import _settings as S
from parsid.estimators._nonlinear._judge import Attempt
from parsid.estimators._nonlinear._search import Scope
from parsid.estimators._screen import Excitation
from parsid.solvers._result import summary


def described(attempt: Attempt) -> dict[str, Any]:
    """Return a candidate's entry; ``unexplained`` is the share of the variance on the data kept apart."""
    plant = attempt.plant
    curves = [
        f"{place.site}, {len(curve.knots)} knots, {'smooth' if curve.smooth else 'with corners'}"
        for place, curve in zip(plant.places, plant.curves, strict=True)
    ]
    sizes = {"order": plant.order, "delay": plant.delay, "curves": curves, "parameters": plant.parameters}
    return {**sizes, "unexplained": _left(attempt)}


def with_curves(linear: Attempt, best: Attempt, final: Attempt) -> dict[str, Any]:
    """Return the account of a winner, which was judged as ``best`` and then fitted again."""
    return {
        "parameters": best.plant.parameters,
        "unexplained": {"linear": _left(linear), "chosen": _left(best)},
        "solver": summary(final.point),
        "reason": (
            f"On data kept apart it leaves {_percent(_left(best))} of the variance unexplained, and the "
            f"best linear model {_percent(_left(linear))}. It has {best.plant.parameters} parameters."
        ),
    }


def without_curves(linear: Attempt | None, order: int, scope: Scope) -> dict[str, Any]:
    """Return the account of a search that found nothing. ``order`` is that of the linear model."""
    reason = "No curve pays on the data kept apart, so this model has none: it is the best linear model."
    if order > scope.orders[-1]:
        reason += f" That has {order} states, and curves were tried with at most {scope.orders[-1]}."
    left = linear and _left(linear)
    return {"reason": reason, "unexplained": {"linear": left, "chosen": left}}


def doubts(final: Attempt, data: Data, excitation: Excitation) -> Iterator[str]:
    """Yield what a user should know before trusting the model."""
    if complaint := excitation.complaint():
        yield complaint
    if (missing := np.isnan(data.u).mean(axis=0).max()) > S.FEW_GAPS:
        yield (
            f"{missing:.0%} of an input's samples are missing. Short gaps were estimated by a linear model, "
            "which can bend a curve or add one, so check the model on a complete record."
        )
    if final.apart.any():
        yield (
            "Fitted to the whole record the model became unstable, so this is the fit to the three "
            "quarters that the search used. Try fewer states or curves."
        )
    elif not final.point.converged:
        yield (
            f"The final fit did not converge ({final.point.status} after {final.point.iterations} "
            "iterations), so the data hardly fixes some part of the model. Try fewer states or curves."
        )
    if (left := np.exp(final.fitted)) > S.POOR:
        yield f"The model leaves {left:.0%} of the variance unexplained. Look for a missing input or a drift."
    elif excitation.controlled and left > S.NOISY_LOOP:
        yield (
            f"A controller sets {', '.join(excitation.controlled)}, and it feeds the disturbances back, "
            "which biases a fit by simulation. Check the curves on a record with larger set-point moves."
        )


def _left(attempt: Attempt) -> float:
    return float(np.exp(np.log(np.maximum(attempt.variances - attempt.floor, S.NEGLIGIBLE)).mean()))


def _percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"
