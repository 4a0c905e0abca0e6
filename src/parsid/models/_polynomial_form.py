"""A(q) y = B(q) / F(q) u + C(q) v in state-space form, with a long run of leading zeros in B as a shift."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.models._family import checked_taps


class Term(NamedTuple):
    """The free coefficients of one polynomial: ``count`` of them, from that of q^-first."""

    letter: str
    output: int
    source: int  # the output that A multiplies, or the input of B and F
    first: int
    span: slice  # where they are among all the coefficients

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start


class PolynomialForm:
    """Observer form: one chain of states for each output or, where there is an F, for each path.

    ``na`` is (outputs, outputs), ``nc`` is (outputs,), and the others are (outputs, inputs). A model with F
    has no A, and no C here. The coefficients are listed output by output, as A, B, F, and then every C.
    """

    def __init__(self, na: Array, nb: Array, nf: Array, nk: Array, nc: Array) -> None:
        (p, m), self.terms, self.size = nb.shape, list[Term](), 0
        for i in range(p):
            for letter, counts in zip("ABF", (na[i], nb[i], nf[i]), strict=True):
                for j, count in enumerate(counts):
                    self._add(letter, i, j, nk[i, j] if letter == "B" else 1, count)
        self.plant_size = self.size
        for i in range(p):
            self._add("C", i, i, 1, nc[i])
        self._lags, reach = np.maximum(nk - 1, 0), np.maximum(nb - (nk == 0), 0)
        self.taps = checked_taps([(int(j), int(self._lags[i, j])) for i, j in np.argwhere(nb)], m)
        self._by_path = bool(nf.any())
        by_output = np.column_stack([na, reach, nc]).max(axis=1, keepdims=True)
        lengths = np.maximum(nf, reach) if self._by_path else np.maximum(by_output, na.any())
        self.heads = (np.cumsum(lengths) - lengths.ravel()).reshape(lengths.shape)
        self.order = n = max(int(lengths.sum()), 1)
        self._base = np.zeros((n + p, n + len(self.taps) + 1 + p))
        for (i, _), head, length in zip(
            np.ndindex(lengths.shape), self.heads.flat, lengths.flat, strict=True
        ):
            self._base[head : head + length, head : head + length] = np.eye(length, k=1)
            self._base[n + i, head : head + min(length, 1)] = 1.0
        self._feeds_through = bool((nb[nk == 0] > 0).any())

    def _add(self, letter: str, output: int, source: int, first: int, count: int) -> None:
        if count:
            self.terms.append(
                Term(letter, output, source, int(first), slice(self.size, self.size + int(count)))
            )
            self.size += int(count)

    def system(self, coefficients: Array) -> Array:
        """Return [[A, B, 0, K], [C, D, 0, 0]] for (..., size) coefficients. It is linear in each of them."""
        n, noise = self.order, self.order + len(self.taps) + 1
        system = np.empty((*coefficients.shape[:-1], *self._base.shape))
        system[:] = self._base
        for letter, i, j, first, span in self.terms:
            values, head = coefficients[..., span], self.heads[i, j * self._by_path]
            if letter == "B":
                column = n + self.taps.index((j, self._lags[i, j]))
                if first == 0:
                    system[..., n + i, column], values = values[..., 0], values[..., 1:]
                system[..., head : head + values.shape[-1], column] += values
                continue
            rows = slice(head, head + values.shape[-1])
            if letter != "F":
                system[..., rows, noise + j] += values if letter == "C" else -values
            if letter != "C":
                system[..., rows, head if letter == "F" else self.heads[j, 0]] -= values
        if self._feeds_through:
            self._feed_back(system, coefficients)
        return system

    def _feed_back(self, system: Array, coefficients: Array) -> None:
        """A and F act on the whole of an output or path, which includes what the input feeds through."""
        n, through = self.order, system[..., self.order :, self.order : self.order + len(self.taps)]
        sources = np.array([index for index, _ in self.taps])
        for letter, i, j, _, span in self.terms:
            if letter in "AF":
                direct = through[..., j, :] if letter == "A" else through[..., i, :] * (sources == j)
                head, values = self.heads[i, j * self._by_path], coefficients[..., span]
                rows, columns = slice(head, head + values.shape[-1]), slice(n, n + len(sources))
                system[..., rows, columns] -= values[..., None] * direct[..., None, :]

    def polynomials(self, coefficients: Array) -> dict[str, Array]:
        """Return A, B, C and F, each with an axis for the output, one for the source, and the powers last."""
        (p, m), arrays = self._lags.shape, {}
        leading = {"A": np.eye(p), "B": np.zeros((p, m)), "C": np.eye(p), "F": np.ones((p, m))}
        for letter, lead in leading.items():
            terms = [term for term in self.terms if term.letter == letter]
            arrays[letter] = np.zeros((*lead.shape, max((t.first + t.size for t in terms), default=1)))
            arrays[letter][..., 0] = lead
            for _, i, j, first, span in terms:
                arrays[letter][i, j, first : first + span.stop - span.start] = coefficients[span]
        return {**arrays, "C": arrays["C"][np.arange(p), np.arange(p)]}

    def coefficients(self, polynomials: dict[str, Array]) -> Array:
        """Undo ``polynomials``."""
        values = np.zeros(self.size)
        for letter, i, j, first, span in self.terms:
            row = polynomials[letter][i] if letter == "C" else polynomials[letter][i, j]
            values[span] = row[first : first + span.stop - span.start]
        return values
