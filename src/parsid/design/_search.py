"""From a conic problem to a spectrum that is checked against the requirement."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsid._errors import ParsidError, warn
from parsid.design._bases import Series
from parsid.design._experiment import Experiment
from parsid.design._families import AutoregressiveSpectrum, Family, make_basis, unresolved
from parsid.design._optimise import POWERS, DesignProblem, DesignSolution
from parsid.design._requirement import RIDGE, Requirement, least_gain
from parsid.design._spectral import Filter
from parsid.design._spectrum import Spectrum

_LONGEST_SEARCH = 10**7
_UNEXCITED = "No spectrum of this kind, within the limits, excites all that the application needs."


class Found(NamedTuple):
    spectrum: Spectrum
    samples: int
    binding: tuple[str, ...]


def search(problem: DesignProblem, family: Family | None, objective: str, samples: int | None) -> Found:
    """Return the best spectrum of the family, and the length if ``samples`` is None."""
    experiment, requirement = problem.basis.experiment, problem.requirement
    solution = problem.solve(objective, samples)
    if objective in POWERS and problem.limits.min_spectrum is None:
        assert requirement is not None and samples is not None
        if requirement.samples_needed(experiment.noise) <= samples:  # the noise alone is enough
            m = len(experiment.reference)
            return Found(Spectrum.of_lines(np.zeros(0), np.zeros((0, m, m)), experiment.loop), samples, ())
    spectrum = _tidiest(problem, solution)
    if isinstance(family, AutoregressiveSpectrum):
        problem = replace(
            problem, basis=Series(experiment, 0, _poles(problem, solution, spectrum, family.order))
        )
        solution = problem.solve(objective, samples)
        spectrum = _tidiest(problem, solution)
    if samples is None:
        assert requirement is not None
        samples = _length(spectrum, experiment, requirement)
        if spectrum.weights is None and unresolved(spectrum.frequencies, experiment.loop, samples).any():
            return _resolved(problem, family, samples)
        if not _excites(spectrum, experiment, requirement):
            raise ParsidError(_UNEXCITED)
    elif requirement is not None:
        spectrum = _topped_up(spectrum, experiment, requirement, samples)
    return Found(spectrum, samples, solution.binding)


def _resolved(problem: DesignProblem, family: Family | None, samples: int) -> Found:
    """Return the shortest experiment, of at least ``samples``, that is long enough for its own lines."""
    experiment, requirement = problem.basis.experiment, problem.requirement
    assert requirement is not None
    last = max(samples, _LONGEST_SEARCH)
    while samples <= last:
        problem = replace(problem, basis=make_basis(family, experiment, samples, bounded=False))
        solution = problem.solve("samples", None)
        spectrum = _tidiest(problem, solution)
        needed = _length(spectrum, experiment, requirement)
        if not _excites(spectrum, experiment, requirement):  # a slow pole needs the lines of a longer record
            samples *= 2
        elif needed <= 1.5 * samples:
            return Found(spectrum, max(needed, samples), solution.binding)
        else:
            samples = min(2 * samples, math.isqrt(needed * samples) + 1)
            last = max(last, samples)
    raise ParsidError(_UNEXCITED)


def _poles(problem: DesignProblem, solution: DesignSolution, best: Spectrum, order: int) -> Filter:
    """Return an autoregression fitted to the best spectrum.

    White noise is mixed in first, as much as costs next to nothing, to keep the poles off the unit circle.
    """
    experiment, yardstick = problem.basis.experiment, _yardstick(problem, solution)
    filters = [best.autoregression(order, floor) for floor in 10.0 ** -np.arange(1, 8)]
    sharpest = 1 - 0.02 * min(1 - np.abs(experiment.loop.poles).max(), 0.1)
    filters[1:] = [each for each in filters[1:] if np.abs(each.poles()).max() <= sharpest]
    spectra = [Spectrum.of_filter(each, experiment.loop) for each in filters]
    needs = np.array([yardstick.samples_needed(experiment.outcome(each)[0]) for each in spectra])
    needs *= [(each.powers / experiment.reference).sum() for each in spectra]
    return filters[np.argmax(needs <= 1.01 * needs.min())]


def _yardstick(problem: DesignProblem, solution: DesignSolution) -> Requirement:
    return problem.requirement or Requirement.of_matrix(solution.information)


def _tidiest(problem: DesignProblem, solution: DesignSolution) -> Spectrum:
    """Return the first of the basis's spectra that does as well as the solver's variables."""
    yardstick = _yardstick(problem, solution)
    allowed = (1 + 1e-5) * yardstick.samples_needed(solution.information)
    for spectrum in problem.basis.spectra(solution.x):
        if yardstick.samples_needed(problem.basis.experiment.outcome(spectrum)[0]) <= allowed:
            break
    return spectrum


def _length(spectrum: Spectrum, experiment: Experiment, requirement: Requirement) -> int:
    return math.ceil(requirement.samples_needed(experiment.outcome(spectrum)[0]) * (1 - 1e-7))


def _excites(spectrum: Spectrum, experiment: Experiment, requirement: Requirement) -> bool:
    """Return whether the length is set by the spectrum's own information, and not by the ridge."""
    information = experiment.outcome(spectrum)[0]
    needed = requirement.samples_needed(information)
    return needed <= 1.5 * requirement.samples_needed(information + 3 * RIDGE * np.eye(experiment.size))


def _topped_up(
    spectrum: Spectrum, experiment: Experiment, requirement: Requirement, samples: int
) -> Spectrum:
    """Make up for the solver's last digits, so that the requirement is met outright."""
    signal = experiment.outcome(spectrum)[0] - experiment.noise
    gain = least_gain(lambda gain: requirement.samples_needed(gain * signal + experiment.noise), samples, 2.0)
    if gain > 1.01:
        warn("The conic solver's answer is inaccurate. See plan.margin, or try another spectrum.")
    return spectrum.scaled(gain * (1 + 1e-9)) if 1 - 1e-9 < gain < np.inf else spectrum
