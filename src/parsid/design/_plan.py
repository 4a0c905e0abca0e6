"""A designed experiment, and the signals that carry it out."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Array
from parsid.design import _signals
from parsid.design._limits import positive
from parsid.design._optimise import DesignProblem
from parsid.design._requirement import RIDGE, Requirement, least_gain
from parsid.design._search import Found
from parsid.design._success import SuccessOdds
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.structures._identified import Identified

MAX_SAMPLES = 10_000_000


@dataclass(frozen=True, eq=False)
class SignalCheck:
    """What one particular signal achieves, played from rest. ``Plan.check`` makes one.

    Attributes
    ----------
    margin : float
        The information it gives over the information needed, in the worst direction; at least 1 is enough.
    power, peak : (inputs,) arrays
        Of the plant's inputs about the operating point; the peak leaves out noise that is fed back.
    covariance : (n, n) array
        Of the estimate.
    white_power : float
        The power that white noise would need for a margin of 1 in as many samples.
    white_samples : int
        The samples that white noise of this signal's power would need to succeed as often.

    Examples
    --------
    >>> from parsid.design import FIR, Ellipsoid, design_input, prbs
    >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.eye(2), 100), samples=100)
    >>> plan.check(prbs(100, amplitude=2)).met, plan.check(prbs(100, amplitude=1)).met
    (True, False)
    """

    margin: float
    power: Array
    peak: Array
    covariance: Array
    white_power: float | None
    white_samples: int | None

    @property
    def met(self) -> bool:
        """Whether the signal meets the requirement."""
        return self.margin >= 1


class Plan:
    """A designed experiment. ``design_input`` makes one.

    Attributes
    ----------
    structure : Structure
        Its ``parameters`` and ``names`` are those that the covariance refers to.
    samples : int
    power, output_power : float
        Mean square of the plant's inputs, and of the part of its outputs that the signal causes, summed over
        channels. Under feedback the first includes the noise that is fed back.
    input_powers : (inputs,) array
    covariance : (n, n) array
        Of the estimate after ``samples`` samples; infinite for parameters that cannot be told apart.
    margin : float
        The information given over the information needed. A design without an application counts half its
        own information as needed.
    binding : tuple of str
        The limits that hold the objective back.
    white_power : float
        The power that white noise needs for a margin of 1 in ``samples`` samples. It would then succeed more
        often than the design, so the saving is told by ``white_samples``.
    white_samples : int
        The samples that white noise of this plan's power needs to succeed as often. Both are None without an
        application.
    lines : (frequencies, (lines, inputs, inputs) powers), or None if the spectrum is a density

    Examples
    --------
    >>> from parsid.design import FIR, Ellipsoid, design_input
    >>> design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.diag([0, 2]), gamma=100), samples=100)
    Plan(100 samples at power 5.991; white noise succeeds as often in 100)
    """

    def __init__(self, problem: DesignProblem, found: Found, quantile: float, shape: Array | None) -> None:
        experiment, requirement = problem.basis.experiment, problem.requirement
        spectrum, samples, binding = found
        self._experiment, self._spectrum, self._quantile = experiment, spectrum, quantile
        self._core = experiment.loop.core
        self._ceiling = problem.limits.ceiling(spectrum.powers, closed=experiment.loop.closed)
        self._white_shape = np.ones(self._core.n_inputs) if shape is None else shape
        self.structure, self.samples, self.binding = experiment.structure, samples, binding
        self._information, self.input_powers, outputs = experiment.outcome(spectrum)
        self.power, self.output_power = float(self.input_powers.sum()), float(outputs.sum())
        self._applied = requirement is not None
        self._requirement = requirement or Requirement.of_matrix(samples * self._information / 2)
        self._odds, self._allowance = SuccessOdds(self._requirement, quantile), 1.0
        self._needed: Callable[[Array], float] = self._requirement.samples_needed
        self.covariance = self._covariance(self._information) / samples
        self.margin = samples / self._needed(self._information)
        self._white = experiment.white_outcome(self._white_shape)
        self.white_power, self.white_samples = self._against_white(
            self._information, self.input_powers, samples
        )
        self.lines = (
            None
            if spectrum.weights is not None
            else (spectrum.frequencies / self._core.dt, _real(spectrum.masses))
        )

    def _just_enough(self, probability: float, allowance: float) -> "Plan":
        """Return the plan cut to the length that succeeds with this probability, and with margins to match.

        The true cost needs ``allowance`` times the samples that its quadratic form does.
        """
        plan = copy.copy(self)
        plan._allowance = allowance
        plan._needed = lambda information: allowance * self._odds.samples_needed(information, 1 - probability)
        needed = plan._needed(self._information)
        plan.samples, share = math.ceil(needed), needed / self._needed(self._information)
        plan.margin, plan.covariance = plan.samples / needed, self.covariance * self.samples / plan.samples
        plan._quantile = share * self._quantile  # a smaller ellipsoid then touches the application set
        plan._requirement = replace(self._requirement, matrices=share * self._requirement.matrices)
        plan.white_power, plan.white_samples = plan._against_white(
            self._information, self.input_powers, plan.samples
        )
        return plan

    def _covariance(self, information: Array) -> Array:
        values, vectors = np.linalg.eigh(information)
        root = self._experiment.to_parameters @ (vectors / np.sqrt(np.maximum(values, RIDGE)))
        if isinstance(self.structure, Identified):
            return root @ root.T
        return self._experiment.directions.mark_unknown(root @ root.T)

    def _white_information(self, powers: Array) -> Array:
        """Return the information per sample from white noise that costs as much as these input powers."""
        experiment, (white, unit_powers), prices = self._experiment, self._white, 1 / self._white_shape
        return prices @ (powers - experiment.noise_power) / (prices @ unit_powers) * white + experiment.noise

    def _against_white(
        self, information: Array, powers: Array, samples: int
    ) -> tuple[float | None, int | None]:
        """Return white noise's power for a margin of 1, and its samples for equal success at equal power."""
        if not self._applied:
            return None, None
        experiment, (white, unit_powers) = self._experiment, self._white
        needed, unit = self._needed, 1 / (np.trace(white) or 1.0)
        gain = unit * least_gain(lambda gain: needed(unit * gain * white + experiment.noise), samples, 1e12)
        power = float(gain * unit_powers.sum() + experiment.noise_power.sum())
        # The ratio is taken at one risk, so that it holds where the risk itself is too extreme for a float.
        risk = self._odds.risk(information, samples)
        own, rival = (
            self._odds.samples_needed(each, risk) for each in (information, self._white_information(powers))
        )
        return power, math.ceil(samples * rival / own * (1 - 1e-6))

    def spectrum(self, w: Any) -> Array:
        """Return the (frequencies, inputs, inputs) density at ``w`` in radians per time unit.

        Its mean up to the Nyquist frequency is the signal's covariance. It is real for one input. Each of
        ``lines`` appears as a narrow peak with the line's power, no narrower than the steps of a grid ``w``.

        Examples
        --------
        >>> from parsid.design import FIR, Ellipsoid, design_input
        >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.eye(2), 100), samples=100)
        >>> plan.spectrum([0, 1])[:, 0, 0].round(2)
        array([3., 3.])
        """
        return _real(self._spectrum.density(self._core.dt * _checks.floats(w, "w").ravel()))

    @single_threaded()
    def spectral_factor(self) -> Model:
        """Return the stable minimum-phase filter that gives unit white noise this spectrum.

        Lines and bands have no such filter; they get the autoregression that matches their first 40 lags.

        Examples
        --------
        >>> from parsid.design import FIR, Ellipsoid, design_input
        >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.eye(2), 100), samples=100)
        >>> plan.spectral_factor().D.round(2)
        array([[1.73]])
        """
        return Model(
            *self._spectrum.filter().state_space(), dt=self._core.dt, output_names=self._core.input_names
        )

    @single_threaded()
    def signal(
        self,
        n: int | None = None,
        *,
        method: str = "multisine",
        amplitude: Any = None,
        white_share: float = 0.0,
        seed: int = 0,
    ) -> Array:
        """Return an (n, inputs) signal with the designed spectrum, around the model's operating point.

        Of a few realisations the most informative is returned. A binary or limited signal is checked against
        the requirement again, with a warning if it falls short. Any other gets one only if the record is so
        short that it gives under half the designed information.

        Parameters
        ----------
        n : int, optional
            Length, by default ``samples``.
        method : {"multisine", "noise", "binary"}
            Sinusoids phased for a low peak, filtered noise, or two levels.
        amplitude : number or (inputs,) array, optional
            The largest deviation allowed. The signal is clipped to it, and driven harder if the requirement
            asks for that and the design's limits allow. Binary levels default to the designed power.
        white_share : float
            Share of the power that is spread over all frequencies, so that the parameters which the
            application does not need are still estimated tolerably.
        seed : int

        Examples
        --------
        >>> from parsid.design import FIR, Ellipsoid, design_input
        >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.eye(2), 100), samples=100)
        >>> np.unique(plan.signal(method="binary", amplitude=2))
        array([-2.,  2.])
        """
        n = _checks.integer(self.samples if n is None else n, "n", most=MAX_SAMPLES)
        method = _checks.choice(method, "method", _signals.METHODS)
        limit = None if amplitude is None else positive(amplitude, "amplitude", self._core.n_inputs)
        white_share = _checks.number(white_share, "white_share", least=0, most=1)
        signal = self._signal(n, method, limit, white_share, _checks.integer(seed, "seed", least=0))
        if limit is not None or method == "binary":
            warn_if_short(self._margin(signal), n)
        elif n == self.samples and self._applied and (margin := self._margin(signal)) < (1 - white_share) / 2:
            warn(
                f"Played from rest, the signal gives {margin:.2%} of the information needed: the design "
                f"assumes a steady state, which {n} samples do not reach. Design for more samples."
            )
        return signal + self._core.u_offset

    def _signal(self, n: int, method: str, limit: Array | None, white_share: float, seed: int) -> Array:
        rng = np.random.default_rng(seed)
        signals = list(_signals.draws(self._spectrum, n, method, white_share, rng))
        if method == "binary":
            levels = np.sqrt(self._spectrum.powers) if limit is None else limit
            signals = [two_level for u in signals for two_level in _signals.binary(u, levels, rng)]
        elif limit is not None:
            signals = [_signals.limited(u, limit, self._ceiling, self._margin) for u in signals]
            if enough := [u for u in signals if self._margin(u) >= 1]:
                return min(enough, key=lambda u: ((u / limit) ** 2).sum())
        return signals[0] if len(signals) == 1 else max(signals, key=self._margin)

    def _played(self, r: Array) -> tuple[Array, Array]:
        u, information = self._experiment.loop.play(r, self._experiment.to_parameters)
        return u, information / len(r) + self._experiment.noise

    def _margin(self, r: Array) -> float:
        return len(r) / self._needed(self._played(r)[1])

    @single_threaded()
    def check(self, signal: Any) -> SignalCheck:
        """Judge any (samples, inputs) signal, operating point included, against this plan's requirement.

        The information is that of the very sequence, start-up included, not of its spectrum.

        Examples
        --------
        >>> from parsid.design import FIR, Ellipsoid, design_input
        >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid(np.eye(2), 100), samples=100)
        >>> round(plan.check(plan.signal(200)).margin, 1)
        2.0
        """
        r = _checks.signal(signal, "signal", channels=self._core.n_inputs) - self._core.u_offset
        samples = _checks.integer(len(r), "The length of signal")
        u, information = self._played(r)
        power = (u**2).mean(axis=0) + self._experiment.noise_power
        return SignalCheck(
            samples / self._needed(information),
            power,
            np.abs(u).max(axis=0),
            self._covariance(information) / samples,
            *self._against_white(information, power, samples),
        )

    def __repr__(self) -> str:
        white = (
            "" if self.white_samples is None else f"; white noise succeeds as often in {self.white_samples}"
        )
        return f"Plan({self.samples} samples at power {self.power:.4g}{white})"


def warn_if_short(margin: float, samples: int) -> None:
    """Tell the user that a limited signal misses the requirement."""
    if margin < 1:
        longer = f"about {math.ceil(samples / margin)} samples" if margin > 1e-4 else "more samples"
        warn(
            f"The limited signal falls short: it gives {math.floor(100 * margin)}% of the information "
            f"needed. Allow a larger amplitude or {longer}."
        )


def _real(matrices: Array) -> Array:
    return matrices.real.copy() if matrices.shape[1] == 1 else matrices.copy()
