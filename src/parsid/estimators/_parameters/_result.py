"""What ``fit_parameters`` returns, and its table."""

from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.models._model import Model
from parsid.solvers._result import SolverResult
from parsid.structures._structure import Structure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParameterFit(SolverResult):
    """The result of ``fit_parameters``; ``objective`` is the log determinant of the errors' covariance.

    It prints as a table of the estimates with their standard errors.

    Attributes
    ----------
    structure : Structure
        At the estimate, with the estimated noise: ready for ``design_input``.
    model : Model
        With confidence bands, and with the offsets if any were fitted.
    covariance : (n, n) array
        Infinite for parameters that the data cannot tell apart.
    at_bounds : tuple of str
        Parameters that ended on a bound. The covariance treats them as free.
    start : (n,) array
        The values that the search was given.

    Examples
    --------
    >>> import parsid
    >>> from parsid.design import FIR, fit_parameters, prbs
    >>> u = prbs(50)
    >>> fit = fit_parameters(FIR([0, 0]), parsid.Data(u, FIR([2, 1]).model().simulate(u)))
    >>> fit.names, fit.parameters.round(6), fit.converged
    (('b1', 'b2'), array([2., 1.]), True)
    """

    structure: Structure
    model: Model
    covariance: Array
    at_bounds: tuple[str, ...]
    start: Array | None = None

    @property
    def parameters(self) -> Array:
        """(n,) estimate."""
        return self.structure.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.structure.names

    @property
    def standard_errors(self) -> Array:
        """(n,) standard deviation of each estimate."""
        return np.sqrt(np.diag(self.covariance))

    def __repr__(self) -> str:
        starts = self.parameters if self.start is None else self.start
        width = max(len("parameter"), *map(len, self.names))
        lines = [
            f"Fit of {type(self.structure).__name__}: {self.status} after {self.iterations} iterations",
            f"  {'parameter':<{width}}  {'estimate':>12}  {'std. error':>10}  {'start':>10}",
        ]
        for name, value, error, start in zip(
            self.names, self.parameters, self.standard_errors, starts, strict=True
        ):
            remarks = {
                "on a bound": name in self.at_bounds,
                "not fixed by the data": np.isinf(error),
                "the data insists on the other sign": self.structure._signed and value * start < 0,
            }
            remark = ", ".join(text for text, holds in remarks.items() if holds)
            lines.append(
                f"  {name:<{width}}  {value:>12.6g}  {error:>10.2g}  {start:>10.4g}  {remark}".rstrip()
            )
        model = self.model
        if model.noise_covariance is not None:
            sizes = zip(model.output_names, np.sqrt(np.diag(model.noise_covariance)), strict=True)
            lines.append("  one-step error (rms): " + ", ".join(f"{name} {size:.3g}" for name, size in sizes))
        if model.info.get("offsets"):
            levels = zip(
                model.input_names + model.output_names, [*model.u_offset, *model.y_offset], strict=True
            )
            lines.append(
                "  fitted operating point: " + ", ".join(f"{name} = {at:.6g}" for name, at in levels)
            )
        return "\n".join(lines)
