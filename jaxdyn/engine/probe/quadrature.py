"""Gauss–Legendre rules on [0, 1], to any precision."""

import decimal
import functools
import math
from fractions import Fraction

import numpy as np


@functools.cache
def gauss_legendre(count: int, bits: int) -> tuple[list[Fraction], list[Fraction]]:
    """The nodes and weights, refined from float64 by Newton's method."""
    nodes, weights = [], []
    with decimal.localcontext(prec=bits // 3 + 10):
        for guess in np.polynomial.legendre.leggauss(count)[0]:
            x = decimal.Decimal(guess)
            for _ in range(2 + (bits // 40).bit_length()):
                p, q = decimal.Decimal(1), decimal.Decimal(0)
                for n in range(1, count + 1):
                    p, q = ((2 * n - 1) * x * p - (n - 1) * q) / n, p
                slope = count * (x * p - q) / (x * x - 1)
                x -= p / slope
            nodes.append(Fraction((1 + x) / 2))
            weights.append(Fraction(1 / ((1 - x * x) * slope * slope)))
    return nodes, weights


@functools.cache
def legendre_modes(count: int, bits: int) -> list[Fraction]:
    """Two count × count matrices S and T, flattened, with SᵀT = 1.

    They take values at the nodes, the second times their weights, to Legendre coefficients, which
    fall fast for smooth functions.
    """
    nodes, weights = gauss_legendre(count, bits)
    x, rows = np.array([2 * node - 1 for node in nodes]), [np.array([Fraction(1)] * count)]
    for n in range(1, count):
        row = ((2 * n - 1) * x * rows[-1] - (n - 1) * rows[n - 2]) / n
        rows.append(np.array([Fraction(round(value * 4**bits), 4**bits) for value in row]))
    return [
        *(v for n, row in enumerate(rows) for v in (2 * n + 1) * row * weights),
        *np.ravel(rows),
    ]


def highest_frequency(count: int, error: float) -> float:
    """The ω up to which `count` nodes integrate any f with |f⁽ᵏ⁾| ≤ ωᵏ to within `error`."""
    constant = 4 * math.lgamma(count + 1) - 3 * math.lgamma(2 * count + 1) - math.log(2 * count + 1)
    return math.exp((math.log(error) - constant) / (2 * count))
