"""Functions with a hand-written reverse pass that still allow forward mode and higher orders.

`jax.custom_vjp` forbids `jax.jvp`, and JAX cannot reverse a loop of traced length. One primitive
gets round both. It stands for the k-th derivative of a function F along k directions, either
pushed forward, DᵏF[v₁…vₖ], or pulled back, ∇(c · DᵏF[v₁…vₖ]). Derivatives are symmetric in their
directions, so that family is closed under JVP and transposition, and each member can be
evaluated by forward mode alone: on F for the first kind, on F's pullback for the second.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdyn.support import unstable
from jaxdyn.support.pytrees import Tree

Arrays = tuple[Array, ...]
Indices = tuple[int, ...]
# The tangents of those arguments that have any, by their places.
Moving = dict[int, Array]


def varying(function: Callable[[Arrays], Tree], point: Sequence[Array]) -> Callable[[Moving], Tree]:
    """`function` of a tuple, as a function of a few entries that replace those of `point`."""
    return lambda moved: function(tuple(moved.get(i, x) for i, x in enumerate(point)))


def _along(
    function: Callable[[Arrays], Tree], tangents: Moving
) -> Callable[[Sequence[Array]], Tree]:
    """The derivative of `function` along `tangents`. The other arguments are not differentiated."""
    return lambda x: jax.jvp(varying(function, x), ({i: x[i] for i in tangents},), (tangents,))[1]


class Rule(abc.ABC):
    """A function of arrays with its own derivatives. Subclasses are frozen dataclasses.

    `fixed` are arguments without derivatives, and `wanted` lists the inputs that have them.
    """

    # For a rule with first derivatives only: where that is so, and the cure.
    first_order_only: ClassVar[str | None] = None

    @abc.abstractmethod
    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        """The outputs."""

    @abc.abstractmethod
    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        """One cotangent for each input; those that are not wanted are ignored."""

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        """One tangent for each output."""
        return _along(functools.partial(self.value, fixed), tangents)(inputs)

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        """The shape and the type of each output."""
        return _value.eval_shape(self, fixed, inputs)

    def on_cpu(self) -> "Rule":
        """The form to run on a CPU. Only that of the device at hand is ever traced."""
        return self

    def __call__(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        avals = tuple((s.shape, s.dtype) for s in self.shapes(fixed, inputs))
        return tuple(_bind(_Call(self, len(fixed), len(inputs), avals), [*fixed, *inputs]))


# Rules nest, and without this cache each level would double the tracing of those within it.
_value = jax.jit(lambda rule, fixed, inputs: rule.value(fixed, inputs), static_argnums=0)


@dataclasses.dataclass(frozen=True)
class _Call:
    """One member of the family. Its operands are the fixed arguments and the inputs; then, for a
    derivative, the outputs; then the groups in which it is linear: cotangents, if it pulls back,
    and one group for each direction.

    A `fused` call is the whole tangent of a first pullback, which takes one pass and not two. The
    outputs' tangents and the cotangents' tangents come before its other operands' groups."""

    rule: Rule
    n_fixed: int
    n_inputs: int
    outputs: tuple[tuple[Indices, np.dtype], ...]
    directions: tuple[Indices, ...] = ()
    wanted: Indices | None = None
    depth: int = 0
    fused: bool = False

    def split(self, operands: Sequence[Tree]) -> tuple[list[Tree], list[list[Tree]]]:
        """The operands that fix the point, and the linear groups."""
        sizes = [len(d) for d in self.directions]
        if self.wanted is not None:
            sizes.insert(0, len(self.outputs))
        at = len(operands) - sum(sizes)
        point, groups = list(operands[:at]), []
        for size in sizes:
            groups.append(list(operands[at : at + size]))
            at += size
        return point, groups


def _bind(
    call: _Call, point: Sequence[Array], groups: Sequence[Sequence[Array]] = ()
) -> list[Array]:
    if len(groups) > 1 and call.rule.first_order_only:
        raise NotImplementedError(
            f"Second derivatives are not available {call.rule.first_order_only}"
        )
    return _derivative(*point, *(x for group in groups for x in group), call=call)


def _evaluate_one(call: _Call, *operands: Array) -> list[Array]:
    point, groups = call.split(operands)
    rule, wanted, end = call.rule, call.wanted, call.n_fixed + call.n_inputs
    fixed, inputs, outputs = (
        tuple(part) for part in (point[: call.n_fixed], point[call.n_fixed : end], point[end:])
    )
    cotangents = tuple(groups.pop(0)) if wanted is not None else ()
    directions = [dict(zip(*x, strict=True)) for x in zip(call.directions, groups, strict=True)]
    if wanted is None and len(directions) == 1:
        return list(rule.tangent(fixed, inputs, outputs, directions[0]))

    def pulled(x: Arrays, y: Arrays, c: Arrays) -> Arrays:
        everything = rule.pullback(fixed, x, y, c, wanted or ())
        return tuple(everything[i] for i in wanted or ())

    def base(x: Arrays) -> Arrays:
        if wanted is None:
            return _value(rule, fixed, x)
        return pulled(x, _value(rule, fixed, x) if directions else outputs, cotangents)

    if call.fused:
        # The outputs are followed by their tangents, and by those of the cotangents.
        n, count = len(inputs), len(cotangents)
        tangents = directions[0] | dict(enumerate(outputs[count:], n))
        together = _along(lambda x: pulled(x[:n], x[n : n + count], x[n + count :]), tangents)
        return list(together((*inputs, *outputs[:count], *cotangents)))
    function: Callable[[Arrays], Arrays] = base
    for direction in directions:
        function = _along(function, direction)
    return list(function(inputs))


def _unfused(call: _Call, operands: Sequence[Array]) -> list[Array]:
    """A fused call as the sum of two members of the family, which can be differentiated again."""
    point, groups = call.split(operands)
    count, plain = len(call.outputs), dataclasses.replace(call, fused=False)
    at, changed = point[: -2 * count], point[-count:]
    first = _bind(dataclasses.replace(plain, directions=()), at, [changed])
    return list(map(jnp.add, first, _bind(plain, at, groups)))


def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    function: Callable[..., list[Array]] = functools.partial(_evaluate_one, call)
    for _ in range(call.depth):
        function = jax.vmap(function)
    return function(*operands)


def _abstract(*operands: unstable.ShapedArray, call: _Call) -> list[unstable.ShapedArray]:
    if call.wanted is not None:
        shapes = [operands[call.n_fixed + i] for i in call.wanted]
        return [unstable.ShapedArray(x.shape, x.dtype) for x in shapes]
    batch = operands[0].shape[: call.depth]
    return [unstable.ShapedArray(batch + shape, dtype) for shape, dtype in call.outputs]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, call: _Call
) -> tuple[list[Array], Sequence[Array | unstable.Zero]]:
    result = _derivative(*primals, call=call)
    if call.fused:
        given = {i: t for i, t in enumerate(tangents) if type(t) is not unstable.Zero}
        return result, _along(functools.partial(_unfused, call), given)(primals)
    point, groups = call.split(primals)
    point_dot, groups_dot = call.split(tangents)
    inputs_dot = point_dot[call.n_fixed : call.n_fixed + call.n_inputs]
    moving = tuple(i for i, t in enumerate(inputs_dot) if type(t) is not unstable.Zero)
    # By the product rule, a change of the point adds a direction, and each linear group adds a
    # term.
    parts = []
    if moving and call.wanted is not None and not call.directions:
        fused = dataclasses.replace(call, directions=(moving,), fused=True)
        changes = map(
            unstable.instantiate_zeros, [*point_dot[-len(call.outputs) :], *groups_dot[0]]
        )
        return result, _bind(fused, [*point, *changes], [*groups, [inputs_dot[i] for i in moving]])
    if moving:
        higher = dataclasses.replace(call, directions=(*call.directions, moving))
        at = point if groups else [*point, *result]
        parts.append(_bind(higher, at, [*groups, [inputs_dot[i] for i in moving]]))
    for g, group in enumerate(groups_dot):
        if any(type(t) is not unstable.Zero for t in group):
            filled = [unstable.instantiate_zeros(t) for t in group]
            parts.append(_bind(call, point, [*groups[:g], filled, *groups[g + 1 :]]))
    if not parts:
        return result, [unstable.Zero(jax.typeof(x)) for x in result]
    return result, [functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)]


def _transpose(cotangents: Sequence[Array], *operands: Array, call: _Call) -> list[Array | None]:
    given = [unstable.instantiate_zeros(c) for c in cotangents]
    if call.fused:
        linear = {
            i: jnp.zeros(x.aval.shape, x.aval.dtype)
            for i, x in enumerate(operands)
            if unstable.is_undefined_primal(x)
        }
        (pulled,) = jax.vjp(varying(functools.partial(_unfused, call), operands), linear)[1](given)
        return [pulled.get(i) for i in range(len(operands))]
    # The group that is transposed trades places with the cotangents.
    point, groups = call.split(operands)
    (g,) = (i for i, group in enumerate(groups) if any(map(unstable.is_undefined_primal, group)))
    others = groups[:g] + groups[g + 1 :]
    directions, wanted = list(call.directions), None
    if call.wanted is None:
        wanted = directions.pop(g)
        others.insert(0, given)
    else:
        if g > 0:
            wanted = directions.pop(g - 1)
        directions.append(call.wanted)
        others.append(given)
    turned = dataclasses.replace(call, directions=tuple(directions), wanted=wanted)
    result: list[Array | None] = [None] * (len(point) + sum(map(len, groups[:g])))
    for x, bar in zip(groups[g], _bind(turned, point, others), strict=True):
        result.append(bar if unstable.is_undefined_primal(x) else None)
    return result + [None] * (len(operands) - len(result))


def _batch(
    axis: unstable.Axis, operands: Sequence[Array], dims: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int | None]]:
    mapped = any(dim is not None for dim in dims)
    if mapped:
        operands = [
            jnp.broadcast_to(x, (axis.size, *jnp.shape(x))) if d is None else jnp.moveaxis(x, d, 0)
            for x, d in zip(operands, dims, strict=True)
        ]
    result = _derivative(*operands, call=dataclasses.replace(call, depth=call.depth + mapped))
    return result, [0 if mapped else None] * len(result)


def _evaluate_on_cpu(*operands: Array, call: _Call) -> list[Array]:
    return _evaluate(*operands, call=dataclasses.replace(call, rule=call.rule.on_cpu()))


_compiled = jax.jit(lambda *xs, call: _derivative(*xs, call=call), static_argnames="call")


def _eagerly(*operands: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, call=call)


_derivative: Callable[..., list[Array]] = unstable.define_primitive(
    "jaxdyn_derivative",
    eager=_eagerly,
    shapes=_abstract,
    compiled=_evaluate,
    compiled_for_cpu=_evaluate_on_cpu,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
