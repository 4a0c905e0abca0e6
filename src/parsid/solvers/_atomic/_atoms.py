"""Kernels for first-order atoms: their scaling, their scores, and the search for the best pole.

``polynomials`` is (channels, lags): row s, evaluated at a pole p, is the inner product of the residual with
the response p^k placed in channel s. ``blocks`` holds the edges of the groups of rows that share a norm.
``limits`` is a region: least and largest modulus, least and largest angle, and least decay per radian.
"""

import math

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel

_NEGLIGIBLE = 1e-10  # of a power of the pole; later terms of a polynomial are left out
TINY = 1e-60
"""Decaying states are cut to zero here, since arithmetic on subnormal products is slow."""


@kernel()
def hankel_norms(pole: complex, size: int) -> tuple[float, float]:
    """Return the nuclear norms of the size x size Hankel matrices of Re p^k and of Im p^k.

    With c, s the vectors of Re p^k and Im p^k for k < size, the matrices are cc' - ss' and cs' + sc'. The
    closed forms of s's cancel near the real axis, so the sums are built by doubling their length instead.
    """
    cc, cs, ss, power = 0.0, 0.0, 0.0, 1.0 + 0.0j
    bit = 1
    while 2 * bit <= size:
        bit *= 2
    while bit:
        c, s = power.real, power.imag
        cc, cs, ss = (
            cc + c * c * cc - 2 * c * s * cs + s * s * ss,
            cs + c * s * (cc - ss) + (c * c - s * s) * cs,
            ss + s * s * cc + 2 * c * s * cs + c * c * ss,
        )
        power *= power
        if size & bit:
            cc, cs, ss = cc + power.real**2, cs + power.real * power.imag, ss + power.imag**2
            power *= pole
        bit //= 2
    return math.sqrt(max((cc + ss) ** 2 - 4 * cs * cs, 0.0)), 2 * math.sqrt(cc * ss)


@kernel(allocates=True)
def scalings(poles: Array, size: int) -> Array:
    """Return the (poles, 2) factors that give Re p^k and Im p^k unit norm; zero for Im of a real pole."""
    factors = np.zeros((len(poles), 2))
    for i in range(len(poles)):
        cosine, sine = hankel_norms(poles[i], size)
        factors[i, 0] = 1 / cosine
        factors[i, 1] = 1 / sine if sine > 0 else 0.0
    return factors


@kernel()
def nearest(pole: complex, limits: Array) -> complex:
    """Return the point of the region nearest to ``pole`` in the coordinates of log(pole)."""
    modulus, angle = abs(pole), abs(math.atan2(pole.imag, pole.real))
    new_modulus = min(max(modulus, limits[0]), limits[1])
    new_angle = min(max(angle, limits[2]), limits[3])
    slope = limits[4]
    if slope > 0 and new_modulus > math.exp(-slope * new_angle):
        foot = (angle - slope * math.log(max(modulus, TINY))) / (1 + slope * slope)
        new_angle = min(max(foot, -math.log(limits[1]) / slope, limits[2]), limits[3])
        new_modulus = math.exp(-slope * new_angle)
    if new_modulus == modulus and new_angle == angle:
        return pole
    height = 0.0 if new_angle == math.pi else new_modulus * math.sin(new_angle)
    return complex(new_modulus * math.cos(new_angle), math.copysign(height, pole.imag))


@kernel(allocates=True, fastmath=REORDER)
def evaluate(polynomials: Array, poles: Array) -> Array:
    """Return the complex (poles, channels) values of the polynomials."""
    channels, lags = polynomials.shape
    values = np.empty((len(poles), channels), dtype=np.complex128)
    powers = np.empty((2, lags))
    for i in range(len(poles)):
        power, terms = 1.0 + 0.0j, 0
        while terms < lags and abs(power.real) + abs(power.imag) > _NEGLIGIBLE:
            powers[0, terms], powers[1, terms] = power.real, power.imag
            power *= poles[i]
            terms += 1
        for s in range(channels):
            real, imaginary = 0.0, 0.0
            for k in range(terms):
                real += polynomials[s, k] * powers[0, k]
                imaginary += polynomials[s, k] * powers[1, k]
            values[i, s] = complex(real, imaginary)
    return values


@kernel(allocates=True)
def scores(values: Array, factors: Array, blocks: Array) -> Array:
    """Return the (poles, 2) largest inner products that the cosine and sine atoms of each pole reach."""
    result = np.zeros((len(values), 2))
    for i in range(len(values)):
        for block in range(len(blocks) - 1):
            real, imaginary = 0.0, 0.0
            for s in range(blocks[block], blocks[block + 1]):
                real += values[i, s].real ** 2
                imaginary += values[i, s].imag ** 2
            result[i, 0] += math.sqrt(real) * factors[i, 0]
            result[i, 1] += math.sqrt(imaginary) * factors[i, 1]
    return result


@kernel(allocates=True)
def climb(
    polynomials: Array, blocks: Array, limits: Array, pole: complex, family: int, precision: float
) -> complex:
    """Return the pole of the local maximum of one family's score, by compass search from ``pole``."""
    size = polynomials.shape[1]
    trial = np.empty(1, dtype=np.complex128)
    best, step, direction, failures = -1.0, 0.0, 1.0 + 0.0j, 0
    for _ in range(400):
        outward = pole / abs(pole) if abs(pole) > 0 else 1.0 + 0.0j
        trial[0] = nearest(pole + step * (1 - abs(pole) + 1 / size) * direction * outward, limits)
        score = scores(evaluate(polynomials, trial), scalings(trial, size), blocks)[0, family]
        if score > best * (1 + 1e-12):
            pole, step, best, failures = trial[0], step if step else 0.25, score, 0
            continue
        direction *= 1j
        failures += 1
        if failures == 4:
            step, failures = step / 3, 0
            if step < precision:
                break
    return pole


@kernel(allocates=True)
def separated_peaks(poles: Array, heights: Array, count: int, size: int, separation: float) -> Array:
    """Return the indices of up to ``count`` highest points, no two within ``separation`` peak widths."""
    chosen = np.empty(count, dtype=np.int64)
    covered = np.zeros(len(poles), dtype=np.bool_)
    for found in range(count):
        top, height = -1, 0.0
        for i in range(len(poles)):
            if heights[i] > height and not covered[i]:
                top, height = i, heights[i]
        if top < 0:
            return chosen[:found]
        chosen[found] = top
        for i in range(len(poles)):
            apart, width = poles[i] - poles[top], 1 + 2 / size - poles[i] * poles[top].conjugate()
            if apart.real**2 + apart.imag**2 <= separation**2 * (width.real**2 + width.imag**2):
                covered[i] = True
    return chosen


@kernel()
def atom_response(pole: complex, residue: Array, u: Array, starts: Array, response: Array) -> None:
    """Fill the (samples, outputs) ``response`` with Re z, where z+ = pole z + residue u.

    ``residue`` lists the (outputs, inputs) gains and then, if there are more entries, each run's initial z.
    """
    m, p = u.shape[1], response.shape[1]
    for run in range(len(starts) - 1):
        for o in range(p):
            z = residue[p * (m + run) + o] if len(residue) > p * m else 0.0j
            for t in range(starts[run], starts[run + 1]):
                response[t, o] = z.real
                z = z * pole if abs(z.real) + abs(z.imag) > TINY else 0.0j
                for j in range(m):
                    z += residue[o * m + j] * u[t, j]
