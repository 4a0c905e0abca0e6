"""A simulated permanent-magnet synchronous motor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.models._quadratic import QuadraticModel

_TERMS = ((1, 2), (0, 2), (0, 1))
_SHAPE = (4, 3), [list(term) for term in _TERMS]
_PARAMETERS = ("resistance", "inductance_d", "inductance_q", "flux", "inertia", "friction")
_DIVISORS = ("inductance_d", "inductance_q", "inertia", "dt")


@dataclass(frozen=True, kw_only=True)
class Motor:
    """A permanent-magnet synchronous motor in the rotor's dq frame, stepped by Euler's method. SI units.

    The states are the currents iq and id, the electrical speed w and the electrical angle. The inputs are the
    voltages vq and vd and the load torque. The outputs are the two currents. With p pole pairs::

        Lq iq' = vq - R iq - Ld w id - flux w
        Ld id' = vd - R id + Lq w iq
        J w'   = 1.5 p^2 (flux + (Ld - Lq) id) iq - friction w - p load

    Examples
    --------
    >>> import parsid
    >>> motor = Motor()
    >>> data, states = motor.experiment()
    >>> model = parsid.from_snapshots(data, states, quadratic=motor.terms, known=motor.known())
    >>> round(Motor.from_model(model, pole_pairs=7).resistance, 6)
    0.1465
    """

    resistance: float = 0.1465
    inductance_d: float = 1.395e-4
    inductance_q: float = 1.395e-4
    flux: float = 0.005
    inertia: float = 8.35e-5
    friction: float = 0.009
    pole_pairs: int = 7
    dt: float = 5e-6

    def __post_init__(self) -> None:
        _checks.integer(self.pole_pairs, "pole_pairs")
        for name in (*_PARAMETERS, "dt"):
            _checks.number(getattr(self, name), name, above=0 if name in _DIVISORS else None)

    @property
    def terms(self) -> tuple[tuple[int, int], ...]:
        """The products in the state equation, as pairs of state numbers: id w, iq w and iq id."""
        return _TERMS

    def model(self) -> QuadraticModel:
        """Return the motor's equations.

        Examples
        --------
        >>> Motor().model().output_names
        ('iq', 'id')
        """
        Ld, Lq, p = self.inductance_d, self.inductance_q, self.pole_pairs
        torque = 1.5 * p**2
        storage = np.array([[Lq], [Ld], [self.inertia], [1.0]]) / self.dt
        A = [
            [-self.resistance, 0, -self.flux, 0],
            [0, -self.resistance, 0, 0],
            [torque * self.flux, 0, -self.friction, 0],
            [0, 0, 1, 0],
        ]
        B, F = (np.eye(4, 3) * row / storage for row in ([1, 1, -p], [-Ld, Lq, torque * (Ld - Lq)]))
        return QuadraticModel(
            np.eye(4) + A / storage,
            B,
            np.eye(2, 4),
            F=F,
            terms=_TERMS,
            dt=self.dt,
            input_names=("vq", "vd", "load"),
            output_names=("iq", "id"),
        )

    def known(self) -> dict[str, Array]:
        """Return what holds for any such motor, for ``from_snapshots``: the zeros, the angle's row, C and D.

        Examples
        --------
        >>> Motor().known()["B"][0]
        array([nan,  0.,  0.])
        """
        free, A = np.nan, np.zeros((4, 4))
        A[[0, 0, 1, 2, 2], [0, 2, 1, 0, 2]] = free
        A[3, 2:] = self.dt, 1.0
        diagonal = np.where(np.eye(4, 3), free, 0.0)
        return {"A": A, "B": diagonal, "F": diagonal.copy(), "C": np.eye(2, 4), "D": np.zeros((2, 3))}

    def experiment(
        self, samples: int = 1000, *, every: int = 10, noise: float = 0.0, seed: int = 0
    ) -> tuple[Data, Array]:
        """Simulate a start from rest; return the data and the (samples, 4) states, NaN between snapshots.

        The voltages are white with unit variance about 12 V and 0.25 V, and a load of 0.25 N m comes on half
        way. One sample in ``every`` has a snapshot. Outputs and snapshots get white noise of ``noise`` times
        their standard deviation.

        Examples
        --------
        >>> data, states = Motor().experiment(20, every=5)
        >>> len(data), int(np.isfinite(states[:, 0]).sum())
        (20, 4)
        """
        samples, every = _checks.integer(samples, "samples", least=2), _checks.integer(every, "every")
        noise, rng = _checks.number(noise, "noise", least=0), np.random.default_rng(seed)
        load = 0.25 * (np.arange(samples) >= samples // 2)
        u, model = np.column_stack([rng.normal([12, 0.25], 1.0, (samples, 2)), load]), self.model()
        x = model.replace(C=np.eye(4), D=None, K=None, output_names=None).simulate(u)
        measured, states = x + noise * x.std(axis=0) * rng.standard_normal((2, *x.shape))
        states[np.arange(samples) % every != 0] = np.nan
        data = Data(
            u,
            measured[:, :2],
            self.dt,
            input_names=model.input_names,
            output_names=model.output_names,
            input_units=("V", "V", "N m"),
            output_units=("A", "A"),
        )
        return data, states

    @classmethod
    def from_model(cls, model: QuadraticModel, *, pole_pairs: int) -> Self:
        """Read the physical parameters off a model with this motor's states, inputs and products.

        Eleven entries depend on six parameters. If the model has a covariance, the parameters are those that
        match the entries best in its metric.

        Examples
        --------
        >>> round(Motor.from_model(Motor(flux=0.01).model(), pole_pairs=7).flux, 9)
        0.01
        """
        if not isinstance(model, QuadraticModel) or (model.B.shape, model.terms.tolist()) != _SHAPE:
            raise ParsidError("Expected a QuadraticModel with 4 states, 3 inputs and Motor().terms.")
        if min(model.B[0, 0], model.B[1, 1], model.A[2, 0]) <= 0 or model.A[0, 2] >= 0:
            raise ParsidError(
                "The model's signs are not a motor's. Check the channels' order, or record more."
            )
        A, dt, p = model.A, model.dt, _checks.integer(pole_pairs, "pole_pairs")
        Lq, Ld = dt / model.B.diagonal()[:2]
        flux = -A[0, 2] * Lq / dt
        inertia = 1.5 * p**2 * flux * dt / A[2, 0]
        values = [(1 - A[0, 0]) * Lq / dt, Ld, Lq, flux, inertia, (1 - A[2, 2]) * inertia / dt]
        motor = cls(pole_pairs=p, dt=dt)._with(np.array(values))
        return motor if model.covariance is None else motor._nearest(model, model.covariance)

    def _with(self, values: Array) -> Self:
        return replace(self, **dict(zip(_PARAMETERS, values.tolist(), strict=True)))

    def _nearest(self, model: QuadraticModel, covariance: Array) -> Self:
        from scipy.optimize import least_squares

        def entries(of: QuadraticModel) -> Array:
            return np.hstack([of.A, of.F, of.B]).ravel()

        free = np.flatnonzero(covariance.diagonal()[: entries(model).size])
        scale = np.sqrt(covariance.diagonal()[free])
        values, axes = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(scale, scale))
        whiten = (axes / np.sqrt(np.maximum(values, 1e-14))).T / scale
        first = np.array([getattr(self, name) for name in _PARAMETERS])

        def misfit(factors: Array) -> Array:
            return whiten @ (entries(self._with(first * factors).model()) - entries(model))[free]

        lowest = np.where(np.isin(_PARAMETERS, _DIVISORS), 1e-6, -np.inf)
        return self._with(first * least_squares(misfit, np.ones(len(first)), bounds=(lowest, np.inf)).x)
