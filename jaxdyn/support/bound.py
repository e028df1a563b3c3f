"""How far a result is from the truth."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdyn.support.checks import is_traced
from jaxdyn.support.printing import largest
from jaxdyn.support.pytrees import replaced

Norm = Literal[
    "2-norm",
    "frobenius",
    "trace",
    "scaled frobenius",
    "relative frobenius",
    "operator",
    "each value",
]

# In units of a state's norm: the largest number that may be dropped as rounding noise.
NOISE = 1e-12


class Bound(eqx.Module):
    """A distance from the exact result, with all that is needed to read it.

    Attributes:
        value: The distance, for each member of a stack.
        norm: What it is measured in. "scaled frobenius" is divided by the root of the rows, and
            "relative frobenius" by the matrix's own Frobenius norm.
        is_estimate: Whether it rests on something that is not proved, such as a gap.
        certified: Whether the measures allow for it. If not, they give the answers of the
            approximation itself.
    """

    value: Float[Array, "*stack"]
    norm: Norm = eqx.field(static=True)
    is_estimate: bool = eqx.field(static=True, default=False)
    certified: bool = eqx.field(static=True, default=True)

    def __repr__(self) -> str:
        return f"Bound({self.in_words(self.norm)})"

    def in_words(self, name: str = "error") -> str:
        """The bound as a result prints it."""
        status = "uncertified, " * (not self.certified) + "estimated " * self.is_estimate
        return f"{status}{name} {largest(self.value)}"

    @property
    def counted(self) -> Float[Array, "*stack"]:
        """What a measure has to allow for. An uncertified result still has its rounding."""
        return self.value if self.certified else jnp.minimum(self.value, NOISE)

    def with_value(self, value: Float[Array, "*stack"], norm: Norm | None = None) -> "Bound":
        """The bound of a result that was made from this one, and so is no better proved."""
        return Bound(lax.stop_gradient(value), norm or self.norm, self.is_estimate, self.certified)

    def for_measure(self, value: Float[Array, "*stack"], norm: Norm) -> "Bound":
        """`with_value`, which also passes on the mark that `margins.with_kink` reads."""
        bound = self.with_value(value, norm)
        if not is_traced(self.value):
            return bound
        return replaced(bound, value=bound.value + (self.value - lax.stop_gradient(self.value)))


def exact_in(norm: Norm) -> Bound:
    """The bound of numbers that the user gave."""
    with jax.ensure_compile_time_eval():
        return Bound(jnp.zeros((), float), norm)


def pickled_bound(fields: dict[str, Any], norm: Norm, name: str = "error") -> Bound:
    """The bound in a pickle. Earlier releases had its value and its status as fields of their
    own."""
    if "bound" in fields:
        return fields["bound"]
    return Bound(fields[name], norm, fields.get("error_is_estimate", False))
