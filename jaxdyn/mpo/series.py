"""A local factor by Taylor series in MPO form, with or without its degrees kept apart.

The factor G(s) = U_B(t, s)⁻¹ U(t, s) is followed from s = t back to 0, under G → G K − K_B G. A
truncation enters the equation as a defect, so the errors add up without the growth of the series.

To resolve degrees, each sub-block gets one more leg, which a term of that sub-block raises by one.
Term n of a static series is then Σ_{|m| = n} λ^m U_m, and the step to the next is the paper's
recursion. Successive steps, and the two occurrences of B, share the legs, which convolves them.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Polynomial

from jaxdyn.engine.stepping import substeps
from jaxdyn.mpo import rough
from jaxdyn.mpo.chain import Chain, Local
from jaxdyn.tensors import trains
from jaxdyn.tensors.trains import Train

# The action of a stroke. The terms of a long one are far more entangled with their degrees than
# its sum is.
_REACH, _SHORT_REACH = 6.0, 1.5
_USUAL_TERMS = 24

# A product of operators on neighbouring legs: the first leg, and (left, out, in, right) tensors.
_String = tuple[int, list[np.ndarray]]


class Stroke(NamedTuple):
    """One exponential. `terms` multiply from the right, and `undone`, negated, from the left.

    `step` holds the amplitudes times the length, in powers of the fraction of the stroke done.
    """

    terms: Sequence[Local]
    undone: Sequence[Local]
    step: Float[np.ndarray, "degree+1 parts"]

    def norms(self) -> Float[np.ndarray, " parts"]:
        """For each part, a bound on what it does to the 2-norm."""
        terms = [*self.terms, *self.undone]
        sizes = [np.linalg.norm(x.matrix, 2) for x in terms]
        return np.bincount(np.array([x.part for x in terms], int), sizes, self.step.shape[1])


def _strings(
    chain: Chain, sites: range, stroke: Stroke, blocks: Sequence[int], cutoff: int
) -> list[list[_String]]:
    """For each part, its terms as operators on the legs of the train."""
    strings: list[list[_String]] = [[] for _ in chain.exposure]
    placed = [(x, "ajib,op->aoipjb", 1) for x in stroke.terms]
    for term, pattern, sign in placed + [(x, "aopb,ij->aoipjb", -1) for x in stroke.undone]:
        dims = chain.dims[term.first : term.last + 1]
        matrix = term.matrix if term.matrix.imag.any() else term.matrix.real
        cores = trains.as_operator(trains.from_dense(sign * matrix, dims))
        legs = [
            np.einsum(pattern, x, np.eye(d)).reshape(len(x), d * d, d * d, -1)
            for x, d in zip(cores, dims, strict=True)
        ]
        first = term.first - sites.start
        if blocks:
            block = bisect.bisect_right(blocks, first) - 1
            for k in reversed(range(1, len(legs))):
                if first + k in blocks:
                    legs.insert(k, np.einsum("ab,op->aopb", np.eye(len(legs[k])), np.eye(cutoff)))
            idle = [
                np.eye(chain.dims[i] ** 2)[None, :, :, None] for i in sites[blocks[block] : first]
            ]
            legs = [np.eye(cutoff, k=-1)[None, :, :, None], *idle, *legs]
            first = blocks[block] + block
        strings[term.part].append((first, legs))
    return strings


def _operator(strings: Sequence[_String], dims: Sequence[int]) -> Train:
    """The sum of the strings. Bond state 0 is "not begun", and 1 is "done"."""
    bonds, entries = [2] * (len(dims) + 1), []
    for first, legs in strings:
        rows = slice(0, 1)
        for leg, x in enumerate(legs, first):
            columns = slice(1, 2)
            if leg < first + len(legs) - 1:
                columns = slice(bonds[leg + 1], bonds[leg + 1] + x.shape[3])
                bonds[leg + 1] = columns.stop
            entries.append((leg, rows, columns, x))
            rows = columns
    kind = np.result_type(float, *{x.dtype for *_, x in entries})
    tensors = [np.zeros((bonds[i], d, d, bonds[i + 1]), kind) for i, d in enumerate(dims)]
    for tensor in tensors:
        tensor[0, :, :, 0] = tensor[1, :, :, 1] = np.eye(tensor.shape[1])
    for leg, rows, columns, x in entries:
        tensors[leg][rows, :, :, columns] += x
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][..., 1:2]
    train = trains.left_canonical(trains.as_train(tensors))
    return trains.as_operator(trains.compress(train, 1e-14 * float(np.linalg.norm(train[-1])))[0])


def _steps(chain: Chain, norms: np.ndarray, reach: float) -> Iterator[np.ndarray]:
    """For each piece, last first: its length times the drive's coefficients in reversed time."""
    schedule = chain.schedule
    halvings = np.asarray(substeps.short_enough(schedule, jnp.asarray(norms), 2.0, reach)).argmax(
        axis=0
    )
    for j in np.flatnonzero(schedule.widths)[::-1]:
        count = 2 ** int(halvings[j])
        for k in range(count, 0, -1):
            x = Polynomial(
                [schedule.origins[j] + schedule.spans[j] * k / count, -schedule.spans[j] / count]
            )
            series = np.zeros(schedule.coefficients.shape[1:])
            for c, column in enumerate(schedule.coefficients[j].T):
                local = (Chebyshev(column)(x) + Polynomial([0])).trim().coef
                series[: len(local), c] = local
            yield series * schedule.widths[j] / count


def strokes_of(chain: Chain, sites: range, undone: int = 0, *, short: bool = False) -> list[Stroke]:
    """The evolution of `sites` after the inverse of that of their first `undone`, last first."""
    parts = np.zeros((1, len(chain.exposure)))
    whole = Stroke(chain.within(sites), chain.within(sites[:undone]), parts)
    return [
        whole._replace(step=step)
        for step in _steps(chain, whole.norms(), _SHORT_REACH if short else _REACH)
    ]


def series(
    chain: Chain,
    sites: range,
    strokes: Sequence[Stroke],
    allowed: float,
    blocks: Sequence[int] = (),
    cutoff: int = 0,
) -> tuple[Train, float, float]:
    """The product of `strokes` on `sites`. `blocks` are where the sub-blocks begin.

    Also returned are the total defect in the train's 2-norm, which aims at `allowed`, and the sum
    of the norms of the terms, by which rounding grows. With `blocks` that defect is no bound.
    """
    total = trains.identity(chain.dims[sites.start : sites.stop])
    for first in reversed(blocks):
        total.insert(first, np.eye(1, cutoff)[:, :, None])
    dims, defect, mass = [x.shape[1] for x in total], 0.0, 0.0
    # A degree counts the factors of −i, so they can wait, and a real model stays real.
    unit = 1 if blocks else -1j
    for done, stroke in enumerate(strokes):
        step, strings = stroke.step, _strings(chain, sites, stroke, blocks, cutoff)
        sizes = np.abs(step) @ stroke.norms()
        operators = {
            k: _operator(
                [
                    (at, [legs[0] * unit * a, *legs[1:]])
                    for a, part in zip(row, strings, strict=True)
                    if a
                    for at, legs in part
                ],
                dims,
            )
            for k, row in enumerate(step)
            if sizes[k]
        }
        budget = max(allowed - defect, 0) / (len(strokes) - done)
        each = budget / (_USUAL_TERMS * (1 + len(operators)))
        terms: dict[int, Train] = {0: trains.compress(total, 0.0)[0]}
        least = max(each, 0.1 * trains.ROUNDING * float(np.linalg.norm(terms[0][0])))
        # Term n is (1/n) Σ_k K_k · term n − 1 − k. The series ends once none adds anything.
        n = 0
        while n < max(terms) + len(step):
            n, newest = n + 1, None
            for k in (k for k in operators if n - 1 - k in terms):
                source = terms[n - 1 - k]
                if (size := sizes[k] * np.linalg.norm(source[0]) / n) <= least:
                    defect += size * (size <= each)
                    continue
                factors = (operators[k], [source[0] / n, *source[1:]])
                image = rough.product(*factors, each) if blocks else trains.act(*factors)
                if newest is not None or not blocks:
                    image, error = trains.compress(
                        image if newest is None else trains.add(newest, image), each
                    )
                    defect += error
                newest = image
            if newest is not None:
                terms[n] = newest
        # The terms are added from the smallest up.
        total = terms.pop(max(terms))
        for term_train in reversed(terms.values()):
            total, error = trains.compress(trains.add(total, term_train), each)
            defect, mass = defect + error, mass + np.linalg.norm(term_train[0])
    for leg in np.add(blocks, range(len(blocks))).astype(int):
        total[leg] = total[leg] * (-1j) ** (np.arange(cutoff)[:, None] % 4)
    return total, float(defect), float(mass)
