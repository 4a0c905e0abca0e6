"""The paths of a process model, and the state-space form of a table of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.models._display import with_error
from parsid.models._family import checked_taps
from parsid.numerics._sampling import sample, whole_samples

_DIFFERENCE = 1e-5  # of a parameter's size


@dataclass(frozen=True, repr=False)
class ProcessPath:
    """gain (1 + zero s) exp(-dead_time s) / ((1 + T1 s) (1 + T2 s) (1 + T3 s)), over s with ``integrator``.

    With ``damping``, the first time constant T stands for the pair 1 + 2 damping T s + (T s)^2. Times are in
    the model's time unit. The fields that end in ``error`` are standard errors, or None if unknown.

    Examples
    --------
    >>> import parsid
    >>> parsid.ProcessModel(2, [10, 2], 3).path()
    2 exp(-3 s) / ((1 + 10 s) (1 + 2 s))
    """

    gain: float
    time_constants: tuple[float, ...] = ()
    dead_time: float = 0.0
    zero: float | None = None
    damping: float | None = None
    integrator: bool = False
    gain_error: float | None = None
    time_constant_errors: tuple[float, ...] | None = None
    dead_time_error: float | None = None
    zero_error: float | None = None
    damping_error: float | None = None

    @property
    def parameters(self) -> Array:
        """The gain, the time constants, the dead time, and then the zero and the damping if there are any."""
        extra = [value for value in (self.zero, self.damping) if value is not None]
        return np.array([self.gain, *self.time_constants, self.dead_time, *extra])

    def _at(self, parameters: Array) -> "ProcessPath":
        """Return the path of the same form with other ``parameters``."""
        values = iter(parameters.tolist())
        gain, lags, late = next(values), tuple(next(values) for _ in self.time_constants), next(values)
        zero, damping = (None if value is None else next(values) for value in (self.zero, self.damping))
        return ProcessPath(gain, lags, late, zero, damping, self.integrator)

    def _reported(self, errors: Array | None) -> "ProcessPath":
        """Return the path with its lags slowest first, and these errors of its ``parameters``."""
        lags, pair = np.array(self.time_constants), int(self.damping is not None)
        rank = np.r_[:pair, pair + np.argsort(-lags[pair:], kind="stable")]
        path = replace(self, time_constants=tuple(lags[rank].tolist()))
        if errors is None:
            return path
        doubt = self._at(errors)
        return replace(
            path,
            gain_error=doubt.gain,
            time_constant_errors=tuple(doubt.time_constants[index] for index in rank),
            dead_time_error=doubt.dead_time,
            zero_error=doubt.zero,
            damping_error=doubt.damping,
        )

    def __repr__(self) -> str:
        def number(value: float, error: float | None) -> str:
            text = with_error(value, error or 0.0)
            return f"({text})" if " " in text else text

        errors = self.time_constant_errors or [None] * len(self.time_constants)
        times = [number(*pair) for pair in zip(self.time_constants, errors, strict=True)]
        top, bottom = [number(self.gain, self.gain_error)], [f"(1 + {time} s)" for time in times]
        if self.zero:
            top.append(f"(1 {'-' if self.zero < 0 else '+'} {number(abs(self.zero), self.zero_error)} s)")
        if self.dead_time or self.dead_time_error:
            top.append(f"exp(-{number(self.dead_time, self.dead_time_error)} s)")
        if self.damping is not None:
            bottom[0] = (
                f"(1 + 2 * {number(self.damping, self.damping_error)} * {times[0]} s + ({times[0]} s)^2)"
            )
        bottom = ["s"] * self.integrator + bottom
        below = f"({' '.join(bottom)})" if len(bottom) > 1 else "".join(bottom)
        return " ".join(top) + (f" / {below}" if below else "")


PathTable = Sequence[Sequence[ProcessPath]]
"""One row for each output, with a path for each input."""


def moved_paths(paths: PathTable, parameters: Array) -> list[list[ProcessPath]]:
    """Return paths of the same forms with other parameters, which are listed path by path and row by row."""
    sizes = [len(path.parameters) for row in paths for path in row]
    parts = iter(np.split(parameters, np.cumsum(sizes)[:-1]))
    return [[path._at(next(parts)) for path in row] for row in paths]


def _lags(path: ProcessPath, unit: float) -> tuple[Array, Array]:
    """Return [A, B] of the path's lags in series, and the row that gives their output from [x, u].

    Each state is driven by later ones, so that A is triangular but for a pair, and sampling keeps its poles.
    """
    pair, rates = path.damping is not None, unit / np.array(path.time_constants)
    n = len(rates) + pair
    rates = np.r_[rates[:1], rates] if pair else rates
    chain = rates[:, None] * (np.eye(n, n + 1, 1) - np.eye(n, n + 1))
    if path.damping is not None:
        chain[0, 0], chain[1, :2] = 0.0, (-rates[0], -2 * path.damping * rates[0])
    return chain, np.eye(1, n + 1)[0]


def continuous_row(row: Sequence[ProcessPath], unit: float) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C, D of one output without its dead times, with time counted in ``unit``.

    Its paths share one integrator, since the output could not tell several apart.
    """
    parts, first = [_lags(path, unit) for path in row], int(any(path.integrator for path in row))
    n = first + sum(len(chain) for chain, _ in parts)
    system = np.zeros((n + 1, n + len(row)))
    system[n, :first] = 1.0
    for index, (path, (chain, output)) in enumerate(zip(row, parts, strict=True)):
        states = np.arange(first, first := first + len(chain))
        columns, zero = np.r_[states, n + index], path.zero or 0.0
        system[np.ix_(states, columns)] = chain
        if path.integrator:
            system[0, columns], system[n, columns] = path.gain * unit * output, path.gain * zero * output
        else:
            system[n, columns] = path.gain * (output + zero / unit * (output[:-1] @ chain))
    return system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]


class SampledPaths:
    """The exact sampled form of paths, for inputs that are held between samples."""

    def __init__(self, paths: PathTable, dt: float) -> None:
        self.paths, self.dt = paths, dt
        self._lags = [whole_samples(np.array([path.dead_time / dt for path in row])) for row in paths]
        self._taps = [
            {
                j: (j, lags[j])
                for j, path in enumerate(row)
                if path.gain or path.time_constants or path.integrator
            }
            for row, lags in zip(paths, self._lags, strict=True)
        ]
        self.taps = checked_taps([tap for row in self._taps for tap in row.values()], len(paths[0]))

    def _row(self, output: int, row: Sequence[ProcessPath]) -> tuple[Array, Array, Array, Array]:
        early = self._lags[output] - np.array([path.dead_time / self.dt for path in row])
        A, B, C, D = sample(*continuous_row(row, self.dt), np.where(np.abs(early) > 1e-9, early, 0.0))
        routes = np.zeros((len(row), len(self.taps)))
        for index, tap in self._taps[output].items():
            routes[index, self.taps.index(tap)] = 1.0
        return A, B @ routes, C, D @ routes

    def system(self, paths: PathTable | None = None) -> Array:
        """Return [[A, B], [C, D]] with a column for each tap; for nearby ``paths``, with the same taps."""
        A, B, C, D = zip(*(self._row(*pair) for pair in enumerate(paths or self.paths)), strict=True)
        system = np.block([[linalg.block_diag(*A), np.vstack(B)], [linalg.block_diag(*C), np.vstack(D)]])
        return system if len(system) > len(self.paths) else np.pad(system, ((1, 0), (1, 0)))

    def slopes(self) -> Array:
        """Return the derivative of ``system`` by each parameter, in the order of ``moved_paths``."""
        flat = [path for row in self.paths for path in row]
        centre = np.concatenate([path.parameters for path in flat])
        sizes = np.concatenate([self._sizes(path) for path in flat])
        return np.array(
            [
                np.subtract(*(self.system(moved_paths(self.paths, centre + way)) for way in (step, -step)))
                / (2 * step.sum())
                for step in np.diag(_DIFFERENCE * sizes)
            ]
        )

    def _sizes(self, path: ProcessPath) -> Array:
        """Return a change of each parameter that would matter."""
        shortest = min(self.dt, *path.time_constants, np.inf)
        zero = None if path.zero is None else abs(path.zero) + self.dt
        return replace(path, gain=abs(path.gain) or 1.0, dead_time=shortest, zero=zero).parameters
