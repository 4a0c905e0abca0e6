"""What ``identify`` records in ``info`` about its search."""

from typing import Any

from parsid.estimators import _thresholds as T
from parsid.estimators._identify._choice import Choice
from parsid.estimators._identify._contest import Entry
from parsid.estimators._identify._search import ModelSearch
from parsid.solvers._result import summary

_METHODS = {
    "lags": "as lags and dead time",
    "subspace": "by a subspace method",
    "n2sid": "by N2SID",
    "atomic": "by the atomic-norm method",
    "arx": "by reducing a high-order ARX model",
}


def account(search: ModelSearch, choice: Choice, best: Entry) -> dict[str, Any]:
    record, tuning, yardstick = search.record, dict(best.settings), search.leader.yardstick
    proposed = [
        each.record()
        | {"delay": [record.factor * lag for lag in delay], "decimation": record.factor}
        | {"proposal_score": each.optimistic(T.FLOOR)}
        for delay, proposer in search.proposers.items()
        for each in (*proposer.candidates, *proposer.rejected)
    ]
    # The subspace methods and the yardstick solve their regressions directly.
    proposer_status = tuning.pop("solver", {"status": "solved"})
    return {
        "method": tuning.pop("method"),
        "solver": summary(best.result) if best.result.iterations else proposer_status,
        "tuning": tuning,
        "singular_values": search.leader.singular_values,
        "oversampling": record.oversampling,
        "at_rest": record.whole.at_rest,
        "reason": _reason(search, choice, best),
        "yardstick": yardstick and {"lags": yardstick.lags, "prediction_error": yardstick.variance.mean()},
        "candidates": proposed + [entry.record(record.factor) for entry in search.contest.entries],
        "failures": search.failures,
        **({"filling": record.filling} if record.filling else {}),
    }


def _reason(search: ModelSearch, choice: Choice, best: Entry) -> str:
    """Return, in words, why the model won."""
    judged, order = best.simulated, best.fit.order
    kind = "simulation" if judged.simulates else "one-step prediction"
    sentences = [
        f"Order {order}, found {_METHODS[best.settings['method']]}, has the best balance of fit and size. "
        f"Its {kind} leaves {judged.error:.2%} of the variance of the estimation data."
    ]
    if choice.approximations:
        sentences.append("No small linear model explains all of the input's effect; this one simulates best.")
    orders = [each.fit.order for each in search.contest.entries]
    orders += [each.fit.order for each in search.leader.allowed]
    if min(orders) < order:
        sentences.append("Lower orders fit worse.")
    if max(orders) > order:
        sentences.append("Higher orders fit only slightly better, if at all, so they were rejected.")
    return " ".join(sentences)
