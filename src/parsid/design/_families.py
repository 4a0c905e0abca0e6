"""The kinds of spectrum that a design can search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design import _time_domain
from parsid.design._bases import Bands, Basis, Lines, Series
from parsid.design._experiment import Experiment
from parsid.design._loop import ExperimentLoop
from parsid.design._quadrature import graded_grid, pole_distance
from parsid.structures._identified import Identified

_LARGEST_KYP = 128


@dataclass(frozen=True)
class FIRSpectrum:
    """The spectrum of white noise through an FIR filter with ``order`` lags, positive by the KYP lemma.

    Examples
    --------
    >>> FIRSpectrum(30)
    FIRSpectrum(order=30)
    """

    order: int = 20

    def __post_init__(self) -> None:
        _checks.integer(self.order, "order", least=0, most=_LARGEST_KYP - 1)


@dataclass(frozen=True)
class AutoregressiveSpectrum:
    """The spectrum of white noise through an all-pole filter with ``order`` lags.

    The poles are fitted to the autocovariances of the best spectrum of any kind. The covariance of the
    driving noise is then optimised under all the constraints.

    Examples
    --------
    >>> AutoregressiveSpectrum(4)
    AutoregressiveSpectrum(order=4)
    """

    order: int = 10

    def __post_init__(self) -> None:
        _checks.integer(self.order, "order", most=200)


@dataclass(frozen=True, eq=False)
class MultisineSpectrum:
    """Sinusoids at ``frequencies`` in radians per time unit, whose powers are designed.

    The default is a grid from zero to the Nyquist frequency that is densest near the model's poles.

    Examples
    --------
    >>> MultisineSpectrum([0.1, 0.5])
    MultisineSpectrum(frequencies=[0.1, 0.5])
    """

    frequencies: Any = None


@dataclass(frozen=True)
class TimeDomainSpectrum:
    """Every spectrum, exactly, through the autocovariances that an FIR or output-error model responds to.

    Examples
    --------
    >>> TimeDomainSpectrum()
    TimeDomainSpectrum()
    """


Family = FIRSpectrum | AutoregressiveSpectrum | MultisineSpectrum | TimeDomainSpectrum


def check_frequencies(values: Any, name: str, dt: float) -> Array:
    """Return distinct rising frequencies in radians per sample, from ones in radians per time unit."""
    w = _checks.floats(values, name).ravel() * dt
    if w.size == 0 or w.min() < 0 or w.max() > np.pi * (1 + 1e-9):
        raise ParsidError(
            f"{name} must lie between 0 and the Nyquist frequency, {np.pi / dt:.6g} radians per time unit."
        )
    return np.unique(np.where(w > np.pi * (1 - 1e-9), np.pi, w))


def check_family(family: object, experiment: Experiment, *, bounded: bool) -> None:
    """Refuse a kind of spectrum that does not suit the request; ``bounded`` means frequency-wise limits."""
    if not isinstance(family, Family | None):
        raise ParsidError(
            "spectrum must be FIRSpectrum(order), AutoregressiveSpectrum(order), MultisineSpectrum() or "
            f"TimeDomainSpectrum(), not {family!r}."
        )
    if bounded and isinstance(family, MultisineSpectrum | TimeDomainSpectrum):
        raise ParsidError(
            f"{type(family).__name__} puts power in lines, which have no density to bound. Leave spectrum "
            "out, or use FIRSpectrum."
        )
    if isinstance(family, TimeDomainSpectrum) and (reason := _time_domain.obstacle(experiment)):
        raise ParsidError(f"TimeDomainSpectrum does not apply: {reason}. Leave spectrum out.")
    inputs = len(experiment.reference)
    if isinstance(family, FIRSpectrum) and (family.order + 1) * inputs > _LARGEST_KYP:
        raise ParsidError(
            f"With {inputs} inputs FIRSpectrum is limited to order {_LARGEST_KYP // inputs - 1}. Lower the "
            "order, or leave spectrum out."
        )


def unresolved(frequencies: Array, loop: ExperimentLoop, samples: int | None) -> Array:
    """Mark the lines that would promise more than an experiment on an identified model can give.

    Below one cycle in the record a line is confused with the offset, which the estimators fit. And such
    models often hold a pole all but on the unit circle, near which a line never reaches its steady state.
    """
    if samples is None or not isinstance(loop.structure, Identified):
        return np.zeros(len(frequencies), dtype=bool)
    return (frequencies < _one_cycle(samples)) | (
        pole_distance(frequencies, loop.poles) < min(1 / samples, 0.01)
    )


def _one_cycle(samples: int) -> float:
    return min(2 * np.pi / samples, 1.0)


def make_basis(family: Family | None, experiment: Experiment, samples: int | None, *, bounded: bool) -> Basis:
    """Return the variables to search. An autoregression starts from the widest search, like None."""
    loop = experiment.loop
    if isinstance(family, FIRSpectrum):
        return Series(experiment, family.order)
    if isinstance(family, MultisineSpectrum):
        if family.frequencies is not None:
            return Lines(experiment, check_frequencies(family.frequencies, "frequencies", loop.core.dt))
    elif not bounded and _time_domain.obstacle(experiment) is None:
        return _time_domain.Autocovariances(experiment)
    grid = graded_grid(loop.poles, loop.degree, max(256 // len(experiment.reference), loop.degree, 48))
    if bounded:
        return Bands(experiment, grid)
    if samples is not None and (dropped := unresolved(grid, loop, samples)).any():
        grid = np.union1d(grid[~dropped], _one_cycle(samples))
    return Lines(experiment, grid)
