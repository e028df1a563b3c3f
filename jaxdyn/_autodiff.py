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
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = tuple[Array, ...]
Indices = tuple[int, ...]


class Rule(abc.ABC):
    """A function of arrays with its own derivatives. Subclasses are frozen dataclasses.

    `fixed` are arguments without derivatives, and `wanted` lists the inputs that have them.
    """

    @abc.abstractmethod
    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        """The outputs."""

    @abc.abstractmethod
    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        """One cotangent for each input; those that are not wanted are ignored."""

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Arrays) -> Arrays:
        """One tangent for each output."""
        return jax.jvp(functools.partial(self.value, fixed), (inputs,), (tangents,))[1]

    def check_order(self, order: int) -> None:  # noqa: B027
        """Raise if derivatives of this order are not available."""

    def __call__(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        shapes = _value.eval_shape(self, fixed, inputs)
        avals = tuple((s.shape, s.dtype) for s in shapes)
        return tuple(_bind(_Call(self, len(fixed), len(inputs), avals), [*fixed, *inputs]))


# Rules nest, and without this cache each level would double the tracing of those within it.
_value = jax.jit(lambda rule, fixed, inputs: rule.value(fixed, inputs), static_argnums=0)


@dataclasses.dataclass(frozen=True)
class _Call:
    """One member of the family. Its operands are the fixed arguments and the inputs; then, for a
    derivative, the outputs; then the groups in which it is linear: cotangents, if it pulls back,
    and one group for each direction."""

    rule: Rule
    n_fixed: int
    n_inputs: int
    outputs: tuple[tuple[Indices, Any], ...]
    directions: tuple[Indices, ...] = ()
    wanted: Indices | None = None
    depth: int = 0

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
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


_derivative = Primitive("jaxdyn_derivative")
_derivative.multiple_results = True


def _bind(call: _Call, point: Sequence[Any], groups: Sequence[Sequence[Any]] = ()) -> list[Array]:
    call.rule.check_order(len(groups))
    return _derivative.bind(*point, *(x for group in groups for x in group), call=call)


def _evaluate_one(call: _Call, *operands: Array) -> list[Array]:
    point, groups = call.split(operands)
    rule, wanted, end = call.rule, call.wanted, call.n_fixed + call.n_inputs
    fixed, inputs, outputs = (
        tuple(part) for part in (point[: call.n_fixed], point[call.n_fixed : end], point[end:])
    )
    cotangents = tuple(groups.pop(0)) if wanted is not None else ()
    directions = []
    for indices, group in zip(call.directions, groups, strict=True):
        given = dict(zip(indices, group, strict=True))
        directions.append(tuple(given.get(i, jnp.zeros_like(x)) for i, x in enumerate(inputs)))
    if wanted is None and len(directions) == 1:
        return list(rule.tangent(fixed, inputs, outputs, directions[0]))

    def base(x: Arrays) -> Arrays:
        if wanted is None:
            return _value(rule, fixed, x)
        y = _value(rule, fixed, x) if directions else outputs
        pulled = rule.pullback(fixed, x, y, cotangents, wanted)
        return tuple(pulled[i] for i in wanted)

    def along(f: Callable[[Arrays], Arrays], v: Arrays) -> Callable[[Arrays], Arrays]:
        return lambda x: jax.jvp(f, (x,), (v,))[1]

    function: Callable[[Arrays], Arrays] = base
    for direction in directions:
        function = along(function, direction)
    return list(function(inputs))


def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    function: Callable[..., list[Array]] = functools.partial(_evaluate_one, call)
    for _ in range(call.depth):
        function = jax.vmap(function)
    return function(*operands)


def _abstract(*operands: Any, call: _Call) -> list[Any]:
    if call.wanted is not None:
        shapes = [operands[call.n_fixed + i] for i in call.wanted]
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]
    batch = operands[0].shape[: call.depth]
    return [jax.core.ShapedArray(batch + shape, dtype) for shape, dtype in call.outputs]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    result = _derivative.bind(*primals, call=call)
    point, groups = call.split(primals)
    point_dot, groups_dot = call.split(tangents)
    inputs_dot = point_dot[call.n_fixed : call.n_fixed + call.n_inputs]
    moving = tuple(i for i, t in enumerate(inputs_dot) if type(t) is not ad.Zero)
    parts = []
    if moving:
        higher = dataclasses.replace(call, directions=(*call.directions, moving))
        at = point if groups else [*point, *result]
        parts.append(_bind(higher, at, [*groups, [inputs_dot[i] for i in moving]]))
    for g, group in enumerate(groups_dot):
        if any(type(t) is not ad.Zero for t in group):
            filled = [ad.instantiate_zeros(t) for t in group]
            parts.append(_bind(call, point, [*groups[:g], filled, *groups[g + 1 :]]))
    if not parts:
        return result, [ad.Zero(jax.typeof(x)) for x in result]
    return result, [functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    point, groups = call.split(operands)
    given = [ad.instantiate_zeros(c) for c in cotangents]
    (g,) = (i for i, group in enumerate(groups) if any(map(ad.is_undefined_primal, group)))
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
    result: list[Any] = [None] * (len(point) + sum(map(len, groups[:g])))
    for x, pulled in zip(groups[g], _bind(turned, point, others), strict=True):
        result.append(pulled if ad.is_undefined_primal(x) else None)
    return result + [None] * (len(operands) - len(result))


def _batch(axis: Any, operands: Sequence[Array], dims: Sequence[Any], *, call: _Call) -> Any:
    mapped = any(dim is not None for dim in dims)
    if mapped:
        operands = [
            jnp.broadcast_to(x, (axis.size, *jnp.shape(x))) if d is None else jnp.moveaxis(x, d, 0)
            for x, d in zip(operands, dims, strict=True)
        ]
    result = _derivative.bind(*operands, call=dataclasses.replace(call, depth=call.depth + mapped))
    return result, [0 if mapped else None] * len(result)


_derivative.def_impl(jax.jit(_evaluate, static_argnames="call"))
_derivative.def_abstract_eval(_abstract)
mlir.register_lowering(_derivative, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.fancy_primitive_batchers[_derivative] = _batch
