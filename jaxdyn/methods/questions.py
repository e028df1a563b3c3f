"""What is asked of a spectrum, and when its answer stands."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.spectra.renyi import checked_orders
from jaxdyn.spectra.spectrum import SOFT_WIDTH, Spectrum, checked_errors
from jaxdyn.support.bound import NOISE
from jaxdyn.support.checks import integer, positive

# An answer is resolved when the floor is under this share of its tail or its ε, or could change its
# entropy by no more than this. The floor is a worst case, some hundred times the usual error.
MARGIN, ENTROPY_MARGIN = 1e-3, 1e-5


@dataclasses.dataclass(frozen=True)
class Questions:
    """Log tails at some ranks, Rényi entropies of some orders, and soft ranks at some errors."""

    rank: tuple[int, ...] = ()
    alpha: tuple[float, ...] = ()
    epsilon: tuple[float, ...] = ()
    width: float = SOFT_WIDTH

    @staticmethod
    def of(
        rank: ArrayLike | Sequence[int] | None,
        alpha: ArrayLike | Sequence[float] | None,
        epsilon: ArrayLike | Sequence[float] | None,
        width: float = SOFT_WIDTH,
    ) -> "Questions":
        """The questions, each given as None, one number or several."""
        ranks, orders, errors = (
            np.ravel(() if x is None else x).tolist() for x in (rank, alpha, epsilon)
        )
        checked_orders(np.array(orders, float))
        checked_errors(np.array(errors, float))
        ranks = [integer(x, "rank", 0) for x in ranks]
        return Questions(
            tuple(ranks), tuple(orders), tuple(errors), float(positive(width, "width"))
        )

    @property
    def labels(self) -> list[str]:
        """A name for each answer."""
        kinds = (("log_tail", self.rank), ("renyi", self.alpha), ("soft_rank", self.epsilon))
        return [f"{name}({x:g})" for name, values in kinds for x in values]

    def symbols(self, is_operator: bool) -> list[str]:
        """A name for each answer, in TeX."""
        kind = r"^{\mathrm{op}}" * is_operator
        return [
            *(rf"\ln \epsilon{kind}_{{{x}}}" for x in self.rank),
            *(f"E{kind}_{{{x:g}}}".replace("inf", r"\infty") for x in self.alpha),
            *(rf"\tilde D{kind}_{{{_in_tex(x)}}}" for x in self.epsilon),
        ]

    def each(self) -> list["Questions"]:
        """The questions one at a time."""
        return [
            *(Questions(rank=(x,)) for x in self.rank),
            *(Questions(alpha=(x,)) for x in self.alpha),
            *(Questions(epsilon=(x,), width=self.width) for x in self.epsilon),
        ]

    def by_kind(self, answers: Float[np.ndarray, "*b answers"]) -> dict[str, np.ndarray]:
        """The answers of each of the three kinds."""
        each = np.split(answers, np.cumsum([len(self.rank), len(self.alpha)]), axis=-1)
        return dict(zip(("log_tail", "renyi", "soft_rank"), each, strict=True))

    def rounding_of_gradients(
        self, answers: Float[np.ndarray, " answers"], floor: float
    ) -> Float[np.ndarray, " answers"]:
        """What rounding may add to each answer's gradient, in a unit of time, for a unit
        control."""
        depths = [*np.exp(answers[: len(self.rank)]), *[0.1] * len(self.alpha), *self.epsilon]
        # With digits, the gradient is still rounded to float64.
        return min(floor, NOISE) / np.array(depths) + 1e-14

    def answers(self, spectrum: Spectrum) -> Float[Array, " answers"]:
        """The answers, in the order of `labels`."""
        soft = functools.partial(spectrum.soft_rank, width=self.width)
        kinds = ((spectrum.log_tail, self.rank), (spectrum.renyi, self.alpha), (soft, self.epsilon))
        return jnp.concatenate([jnp.zeros(0), *(f(np.array(x)) for f, x in kinds if len(x))])

    def resolved(self, spectrum: Spectrum) -> Bool[Array, " answers"]:
        """Which answers stand well clear of the floor."""
        lower, upper = spectrum.renyi_bounds(np.array(self.alpha, float))
        ranks = np.array(self.rank, int)
        tails = jnp.where(spectrum._exhausts(ranks), np.inf, spectrum.tail(ranks))
        deep = [
            MARGIN * depth > spectrum._floor_at(depth) for depth in (tails, jnp.array(self.epsilon))
        ]
        return jnp.concatenate([deep[0], upper - lower < ENTROPY_MARGIN, deep[1]])


def _in_tex(x: float) -> str:
    digits, _, power = f"{x:g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(power)}}}".removeprefix(r"1 \cdot ") if power else digits
