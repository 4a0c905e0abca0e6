"""The quadruple-tank process (Johansson et al., 1999; parameters from Annergren, Table A.4.1)."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._model import Model
from parsid.plants._torricelli import fill_levels

_VOLTAGES = (7.8, 5.25)
_SUBSTEP = 0.1  # of the time in which a level of 1 cm would drain at its first rate


@dataclass(frozen=True, kw_only=True)
class QuadrupleTank:
    """Four simulated water tanks and two pumps, in centimetres, seconds and volts.

    Pump 1 feeds tanks 1 and 4, and pump 2 feeds tanks 2 and 3. Tanks 3 and 4 drain into tanks 1 and 2, whose
    levels are the outputs. The state is the four levels. A negative voltage stops a pump; no tank overflows.

    Parameters
    ----------
    outlet_areas, tank_areas : number or 4 numbers, cm^2
    valves : number or 2 numbers
        The share of each pump's flow that goes to its lower tank. A sum below 1 gives an unstable zero.
    pump_gains : number or 2 numbers, cm^3 / (V s)
    gravity : float, cm / s^2
    dt : float
        Time between samples, over which the voltages are held.

    Examples
    --------
    >>> QuadrupleTank().equilibrium([7.8, 5.25]).round(1)
    array([14.2, 15. ,  2.8, 11.7])
    """

    outlet_areas: Any = (0.17, 0.15, 0.11, 0.08)
    tank_areas: Any = 15.5
    valves: Any = 0.625
    pump_gains: Any = 4.14
    gravity: float = 981.0
    dt: float = 1.0

    def __post_init__(self) -> None:
        for name, size in (("outlet_areas", 4), ("tank_areas", 4), ("valves", 2), ("pump_gains", 2)):
            limits = {"least": 0, "most": 1} if name == "valves" else {"above": 0}
            values = _checks.vector(getattr(self, name), name, size).tolist()
            object.__setattr__(self, name, tuple(_checks.number(value, name, **limits) for value in values))
        for name in ("gravity", "dt"):
            object.__setattr__(self, name, _checks.number(getattr(self, name), name, above=0))

    def equilibrium(self, u: Any = _VOLTAGES) -> Array:
        """Return the (4,) levels at rest under the constant voltages ``u``.

        Examples
        --------
        >>> QuadrupleTank().equilibrium([0, 0])
        array([0., 0., 0., 0.])
        """
        drains, pumps, _ = self._flows
        return np.linalg.solve(drains, pumps @ np.maximum(_checks.vector(u, "u", 2), 0)) ** 2

    def step(self, x: Any, u: Any) -> Array:
        """Return the (4,) levels one sample after the levels ``x``, under the voltages ``u``.

        Examples
        --------
        >>> QuadrupleTank().step([16, 16, 4, 13], [7.8, 5.25]).round(2)
        array([15.98, 15.99,  3.9 , 12.96])
        """
        return self._integrate(_levels(x, "x"), _checks.vector(u, "u", 2)[None])[1]

    def output(self, x: Any) -> Array:
        """Return the (2,) measured levels.

        Examples
        --------
        >>> QuadrupleTank().output([16, 15, 4, 13])
        array([16., 15.])
        """
        return _checks.vector(x, "x", 4)[:2]

    def simulate(self, u: Any, x0: Any = None) -> Array:
        """Return the (samples, 2) outputs for (samples, 2) voltages, from ``x0`` (default: rest at u[0]).

        Examples
        --------
        >>> QuadrupleTank().simulate([[7.8, 5.25], [9, 5.25], [9, 5.25]])[:, 0].round(2)
        array([14.16, 14.16, 14.35])
        """
        u = _checks.signal(u, "u", channels=2)
        if len(u) == 0:
            raise ParsidError("u is empty. Give at least one sample.")
        return self._integrate(self.equilibrium(u[0]) if x0 is None else _levels(x0, "x0"), u)[:-1, :2].copy()

    def linearise(self, u: Any = _VOLTAGES, *, levels: Any = None) -> Model:
        """Return the sampled linear model about the voltages ``u``; its state is the levels' deviation.

        ``levels`` replaces the exact equilibrium, for example by a rounded or measured one.

        Examples
        --------
        >>> QuadrupleTank().linearise().gain().round(2)
        array([[2.59, 1.55],
               [1.81, 3.01]])
        """
        from scipy.linalg import expm

        levels = self.equilibrium(u) if levels is None else _levels(levels, "levels")
        if not levels.all():
            raise ParsidError("An empty tank has no linear model. Choose a point where all four hold water.")
        drains, pumps, _ = self._flows
        rates = np.zeros((6, 6))
        rates[:4, :4], rates[:4, 4:] = drains / (2 * np.sqrt(levels)), pumps
        held = expm(rates * self.dt)
        return Model(
            held[:4, :4],
            held[:4, 4:],
            np.eye(2, 4),
            dt=self.dt,
            u_offset=u,
            y_offset=levels[:2],
            input_names=("pump 1", "pump 2"),
            output_names=("level 1", "level 2"),
        )

    @functools.cached_property
    def _flows(self) -> tuple[Array, Array, int]:
        """Return the matrices of dx/dt = drains @ sqrt(x) + pumps @ u, and the substeps in a sample."""
        areas, (first, second) = np.array(self.tank_areas)[:, None], self.valves
        drains = (np.eye(4, k=2) - np.eye(4)) * self.outlet_areas * math.sqrt(2 * self.gravity) / areas
        shares = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]])
        return drains, shares * self.pump_gains / areas, math.ceil(self.dt * np.abs(drains).max() / _SUBSTEP)

    def _integrate(self, start: Array, u: Array) -> Array:
        drains, pumps, substeps = self._flows
        levels = np.empty((len(u) + 1, 4))
        levels[0] = start
        fill_levels(drains, pumps, u, self.dt, substeps, levels)
        return levels


def _levels(value: Any, name: str) -> Array:
    levels = _checks.vector(value, name, 4)
    if levels.min() < 0:
        raise ParsidError(f"{name} holds the level {levels.min():g}. Give levels, not deviations from them.")
    return levels
