"""From a model and its purpose to the cheapest experiment."""

from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array, Progress
from parsid.design._application import Application, Setting
from parsid.design._experiment import Experiment
from parsid.design._families import Family, check_family, make_basis
from parsid.design._limits import Limits, positive
from parsid.design._loop import ExperimentLoop
from parsid.design._optimise import CRITERIA, POWERS, DesignProblem, UnsolvedError, binds
from parsid.design._plan import Plan
from parsid.design._requirement import Requirement, least_gain
from parsid.design._search import Found, search
from parsid.numerics._threads import single_threaded
from parsid.structures._identified import Identified, as_structure

MAX_PARAMETERS = 100
"""Identifiable parameters; the conic solver's memory grows as their fourth power."""

_RANGE = 1e80  # of ratios without units; beyond it their products overflow


@single_threaded()
def design_input(
    model: Any,
    application: Any = None,
    *,
    samples: int | None = None,
    probability: float = 0.95,
    objective: str | None = None,
    spectrum: Family | None = None,
    weight: Any = None,
    max_power: Any = None,
    max_output_power: Any = None,
    min_spectrum: Any = None,
    max_spectrum: Any = None,
    max_output_spectrum: Any = None,
    controller: Any = None,
    tol: float = 1e-9,
    max_iterations: int = 200,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Plan:
    """Design the input whose estimate is good enough for the application with the given probability.

    Parameters
    ----------
    model : Structure or Model
        The present estimate, which stands in for the plant.
    application : Ellipsoid, Scenarios, StepAccuracy, ControlPerformance, or a list of them
    samples : int
        Length of the experiment.
    probability : float
    objective : {"power", "output_power", "samples", "D", "A", "E"}
        What is minimised; the last three are the determinant, trace and largest eigenvalue of the
        covariance. The default is "power", or "samples" without ``samples``, or "D" without an application.
    spectrum : FIRSpectrum, AutoregressiveSpectrum, MultisineSpectrum or TimeDomainSpectrum, optional
        The default is the time-domain form where it applies, else a fine multisine, or a density that is
        constant in narrow bands if the spectrum is bounded.
    weight : (inputs,) or (outputs,) array, optional
        Price of each channel's power in a power objective.
    max_power, max_output_power : number or one for each channel, optional
        A number limits the sum over channels. Output power counts only what the signal causes.
    min_spectrum, max_spectrum, max_output_spectrum : number, one for each channel, or callable, optional
        Bounds on each channel's density; a function receives frequencies in radians per time unit.
    controller : Model or (inputs, outputs) array, optional
        F in the feedback u = r - F y during the experiment. The designed signal is then r.
    tol, max_iterations
        For the conic solver.
    seed, jobs, scheduler, progress
        For drawing and evaluating scenarios: in ``jobs`` processes (default: all cores) or on a Dask cluster.

    Examples
    --------
    >>> from parsid.design import Ellipsoid, OutputError
    >>> plant = OutputError(b=[0.1], f=[-0.9], noise_variance=0.01)
    >>> plan = design_input(plant, Ellipsoid([[222, 15.2], [15.2, 1.08]], gamma=1000), samples=100)
    >>> round(plan.power, 4), round(plan.white_power, 2), plan.signal().shape
    (2.7343, 26.05, (100, 1))
    """
    limits = Limits(max_power, max_output_power, min_spectrum, max_spectrum, max_output_spectrum)
    applications = _applications(application)
    samples = None if samples is None else _checks.integer(samples, "samples", most=10**15)
    objective = _objective(objective, bool(applications), samples, limits, weight)
    probability = _checks.number(probability, "probability", least=1e-6, below=1)
    tol = _checks.number(tol, "tol", above=0, most=1e-4)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    loop = ExperimentLoop(as_structure(model), controller, samples)
    weights, shape = _weights(weight, objective, limits, loop)
    base = _experiment(loop, shape, objective)
    check_family(spectrum, base, bounded=limits.frequency_wise)
    levels = limits.white_range(base)
    setting = Setting(base, probability, _checks.integer(seed, "seed", least=0), jobs, scheduler, progress)
    requirement = Requirement.joined(a._requirement(setting) for a in applications) if applications else None

    def solve(objective: str, samples: int | None) -> tuple[DesignProblem, Found]:
        level = _level(base, requirement, samples, objective, levels)
        experiment, stretch = base.at_level(level), np.sqrt(base.white_information(level))
        # A Model's entries have no meaning of their own, so its variances are those of its predictions.
        metric = np.diag(1 / stretch) if isinstance(loop.structure, Identified) else experiment.to_parameters
        problem = DesignProblem(
            basis=make_basis(spectrum, experiment, samples, bounded=limits.frequency_wise),
            requirement=None if requirement is None else requirement.stretched(stretch),
            limits=limits,
            weight=weights,
            metric=metric,
            tol=tol,
            max_iterations=max_iterations,
        )
        return problem, search(problem, spectrum, objective, samples)

    try:
        return Plan(*solve(objective, samples), setting.quantile, shape)
    except UnsolvedError:
        if samples is not None and requirement is not None and np.isfinite(levels[1]):
            _refuse_if_too_short(samples, solve("samples", None)[1])
        raise


def _refuse_if_too_short(samples: int, shortest: Found) -> None:
    if shortest.samples > samples:
        raise ParsidError(
            f"No signal meets the requirement in {samples} samples: {binds(shortest.binding)}. Within the "
            f"limits it takes {shortest.samples} samples or more. Allow more, raise the limit or loosen the "
            "application."
        ) from None


def _applications(application: Any) -> list[Application]:
    given = (
        [] if application is None else application if isinstance(application, list | tuple) else [application]
    )
    for item in given:
        if not isinstance(item, Application):
            raise ParsidError(
                f"application must be an Ellipsoid, Scenarios, StepAccuracy or ControlPerformance, not "
                f"{type(item).__name__}. For a Hessian or a cost write Ellipsoid(hessian, gamma)."
            )
    return list(given)


def _objective(objective: str | None, applied: bool, samples: int | None, limits: Limits, weight: Any) -> str:
    default = "D" if not applied else "samples" if samples is None else "power"
    chosen = _checks.choice(
        default if objective is None else objective, "objective", (*POWERS, "samples", *CRITERIA)
    )
    if not applied and (chosen not in CRITERIA or not limits.caps_power):
        raise ParsidError(
            "Give an application that says how good the model must be, or max_power with the objective "
            "D, A or E."
        )
    if chosen == "samples" and samples is not None:
        raise ParsidError('objective="samples" finds the length, so leave samples out.')
    if chosen != "samples" and samples is None:
        raise ParsidError("Give samples, the length of the experiment.")
    if chosen not in POWERS and not limits.caps_power:
        raise ParsidError(
            f"With objective {chosen!r} more power is always better. Give a limit such as max_power"
            + (", or give samples to find the least power." if chosen == "samples" else ".")
        )
    if chosen not in POWERS and weight is not None:
        raise ParsidError(f"weight prices power, and has no effect with objective {chosen!r}. Leave it out.")
    return chosen


def _weights(weight: Any, objective: str, limits: Limits, loop: ExperimentLoop) -> tuple[Array, Array | None]:
    """Return the price of each channel's power, and the inputs' relative powers if the user implies any."""
    m = loop.core.n_inputs
    weights = positive(
        1.0 if weight is None else weight, "weight", loop.core.n_outputs if objective == "output_power" else m
    )
    if objective == "power" and weight is not None:
        return weights, 1 / weights
    return weights, positive(limits.max_power, "max_power", m) if np.ndim(limits.max_power) else None


def _experiment(loop: ExperimentLoop, shape: Array | None, objective: str) -> Experiment:
    experiment, structure = Experiment(loop, shape), loop.structure
    doubled_cones = objective in ("D", "A")
    most = MAX_PARAMETERS // 2 if doubled_cones else MAX_PARAMETERS
    if experiment.size > most:
        raise ParsidError(
            f"{experiment.size} parameters are over the limit of {most} for objective {objective!r}. Fix "
            "some, or reduce the model's order."
        )
    if not isinstance(structure, Identified) and (
        complaint := experiment.directions.complaint(structure.names)
    ):
        warn(f"{complaint} The design covers only the combinations that an experiment can reveal.")
    return experiment


def _level(
    base: Experiment,
    requirement: Requirement | None,
    samples: int | None,
    objective: str,
    levels: tuple[float, float],
) -> float:
    """Return the power of white noise that is near the answer, as a multiple of the reference's."""
    low, high = levels
    unit = 1.0 if requirement is None else requirement.samples_needed(np.eye(base.size))
    if unit <= 0:
        raise ParsidError(
            "The application cost depends on no parameter that an experiment can reveal, so any estimate "
            "would do. Check the cost, or the controller's weights."
        )
    if not all(1 / _RANGE < size < _RANGE for size in (unit, high) if size != np.inf):
        raise ParsidError(
            "The accuracy asked for, or a limit, is out of all proportion to the noise. Check the units of "
            "gamma, the cost and the limits."
        )
    if requirement is None or samples is None or objective not in POWERS:
        if not np.isfinite(high):
            raise ParsidError(
                "The limits leave no power for a signal, or do not bound it. Under feedback, max_power "
                "must exceed the power of the noise that is fed back."
            )
        return high

    def needed(level: float) -> float:
        return requirement.samples_needed(np.diag(base.white_information(level)), ridge=0.0)

    level = least_gain(needed, samples, 1e20 * _RANGE)
    if np.isinf(level):
        raise ParsidError(
            f"No input meets the requirement in {samples} samples: the length binds, since only the noise "
            f"tells about some parameters. It takes more than {needed(_RANGE):.0f} samples."
        )
    return max(level, low) or 1.0
