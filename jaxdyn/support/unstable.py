"""All that leans on the private, experimental or extension parts of JAX and Equinox.

When a new JAX breaks the package, this is the file to mend. tests/support/test_unstable.py has a
test for each assumption that is made here, and refuses such parts anywhere else.
"""

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax.core import ShapedArray, eval_context
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.jet import jet
from jax.experimental.multihost_utils import process_allgather, sync_global_devices
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import Zero, instantiate_zeros, is_undefined_primal
from jaxtyping import Array, ArrayLike

__all__ = [
    "Jaxpr",
    "ShapedArray",
    "SymbolicZero",
    "Zero",
    "custom_vmap",
    "eval_context",
    "instantiate_zeros",
    "is_undefined_primal",
    "jet",
    "process_allgather",
    "reset_cache",
    "sequential_vmap",
    "sync_global_devices",
    "unvmap_any",
    "unvmap_max",
]

Result = TypeVar("Result")


def is_tracer(x: object) -> bool:
    """Whether some transformation of JAX is following `x`."""
    return isinstance(x, jax.core.Tracer)


def concrete_value(x: object) -> object:
    """`x` without the tracers of `grad` and `jvp`. It is None under `jit` or `vmap`."""
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


def derivative_depth(x: object) -> int:
    """How many derivatives are being taken of `x`, as far out as the nearest `jit` or loop."""
    if not is_tracer(x):
        return 0
    # The tracers of jvp and grad wrap a `primal`, and that of vmap a `val`.
    if (primal := getattr(x, "primal", None)) is not None:
        return 1 + derivative_depth(primal)
    return derivative_depth(getattr(x, "val", None))


def is_comparing_a_carry() -> bool:
    """Whether the caller is an `__eq__` with which JAX compares a loop's input and output."""
    return sys._getframe(2).f_code.co_name == "_check_carry_type"


def float64_is_on() -> bool:
    """Whether 64-bit mode is on, globally or by a context."""
    return jax.enable_x64.value


def default_device() -> object:
    """What `jax.default_device` has set: a device, the name of a platform, or None."""
    return jax.default_device.value


class Axis(Protocol):
    """What a primitive's rule for `vmap` is told of the mapped axis."""

    size: int


def define_primitive(
    name: str,
    *,
    eager: Callable[..., object],
    shapes: Callable[..., object],
    compiled: Callable[..., object],
    compiled_for_cpu: Callable[..., object],
    jvp: Callable[..., object],
    transpose: Callable[..., object],
    batch: Callable[..., object],
) -> Callable[..., list[Array]]:
    """A new primitive of several results, as the function that applies it."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(eager)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=True))
    mlir.register_lowering(
        primitive, mlir.lower_fun(compiled_for_cpu, multiple_results=True), "cpu"
    )
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive.bind


def run_program(program: Jaxpr, constants: Sequence[ArrayLike], *args: ArrayLike) -> list[Array]:
    """The outputs of a traced program."""
    return jax.core.eval_jaxpr(program, constants, *args)


def program_key(x: object) -> Hashable:
    """Equal only for programs that compute the same. What cannot be compared is unequal."""
    if isinstance(x, Jaxpr | ClosedJaxpr):
        names: dict[Hashable, int] = {}

        def listed(variables: Sequence[Var | Literal]) -> Hashable:
            return tuple(
                (
                    v.aval,
                    program_key(v.val)
                    if isinstance(v, Literal)
                    else names.setdefault(v, len(names)),
                )
                for v in variables
            )

        jaxpr = getattr(x, "jaxpr", x)
        head = (
            program_key(getattr(x, "consts", ())),
            listed(jaxpr.constvars),
            listed(jaxpr.invars),
        )
        steps = tuple(
            (e.primitive, program_key(list(e.params.items())), listed(e.invars), listed(e.outvars))
            for e in jaxpr.eqns
        )
        return head, steps, listed(jaxpr.outvars)
    if isinstance(x, tuple | list):
        return tuple(map(program_key, x))
    if not is_tracer(x) and eqx.is_array_like(x) and not hasattr(x, "_impl"):
        return np.asarray(x).shape, np.asarray(x).dtype, np.asarray(x).tobytes()
    try:
        hash(x)
    except TypeError:
        return object()
    return object() if is_tracer(x) else x


class Operation(NamedTuple):
    """One primitive of a program with its operands. `axes` are those that it sorts or reduces."""

    name: str
    operands: list[Array]
    axes: Sequence[int]


# The primitives that run a program of their own just once, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["jit", "checkpoint", "remat", "remat2"], "jaxpr"),
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call", "closed_call"], "call_jaxpr"),
    "cond": "branches",
}


def _name_of(equation: jax.extend.core.JaxprEqn) -> str:
    name, parameters = equation.primitive.name, equation.params
    if name == "convert_element_type" and jax.numpy.issubdtype(parameters["new_dtype"], np.integer):
        return "to_integer"
    return "searchsorted" if "searchsorted" in str(parameters.get("name")) else name


def operations_in(
    program: Jaxpr, constants: Sequence[ArrayLike], args: Sequence[ArrayLike], names: Sequence[str]
) -> Iterator[Operation]:
    """Each operation of these names, within calls and branches too, but not within loops."""
    chosen = [x for x in program.eqns if _name_of(x) in (*names, *_CALLS)]
    # A copy of the program gives out the operands of the chosen operations.
    watching = program.replace(outvars=[v for x in chosen for v in x.invars])
    values = iter(run_program(watching, constants, *args) if chosen else ())
    for equation in chosen:
        name, parameters = _name_of(equation), equation.params
        operands = [next(values) for _ in equation.invars]
        if name not in _CALLS:
            yield Operation(name, operands, parameters.get("axes", [parameters.get("dimension")]))
            continue
        # The first operand of a `cond` chooses its branch.
        inner = parameters[_CALLS[name]]
        for one in inner if name == "cond" else [inner]:
            body, consts = getattr(one, "jaxpr", one), getattr(one, "consts", ())
            yield from operations_in(body, consts, operands[name == "cond" :], names)


def quickly_compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit`, without LLVM's optimisations, for a small program that runs only a few times."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
