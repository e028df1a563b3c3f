"""Each assumption about the private or unstable parts of JAX, and that no other file makes one."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdyn as jd
from jaxdyn.support import unstable
from jaxdyn.support.rules import Rule

UNSTABLE = (
    r"jax\.(_src|core|extend|interpreters|experimental|custom_batching|custom_derivatives)"
    r"|equinox\.internal|eqx\.internal|from jax import (core|extend|experimental)"
)


def test_no_other_file_leans_on_them():
    for path in Path(jd.__file__).parent.rglob("*.py"):
        code = re.sub(r"`[^`\n]*`", "", path.read_text("utf-8"))
        assert path.name == "unstable.py" or not re.search(UNSTABLE, code), path


def seen_within(transform, look):
    seen = []
    transform(lambda x: seen.append(look(x)) or x**3)(jnp.array(2.0))
    return seen[0]


def over_a_batch(function):
    return lambda x: jax.vmap(function)(x[None])[0]


def test_tracers_and_their_values():
    assert not unstable.is_tracer(jnp.ones(())) and seen_within(jax.jit, unstable.is_tracer)
    assert seen_within(jax.grad, unstable.concrete_value) == 2
    assert all(seen_within(x, unstable.concrete_value) is None for x in (jax.jit, over_a_batch))


@pytest.mark.parametrize(
    ("transform", "depth"),
    [
        (jax.jit, 0),
        (jax.grad, 1),
        (jax.jacfwd, 1),
        (jax.hessian, 2),
        (lambda f: jax.grad(over_a_batch(f)), 1),
        (lambda f: jax.jit(jax.grad(f)), 1),
    ],
)
def test_the_depth_of_derivatives(transform, depth):
    assert seen_within(transform, unstable.derivative_depth) == depth


def test_work_within_jit_can_be_done_at_once():
    def look(_):
        with unstable.eval_context():
            return float(jax.jit(jnp.sqrt)(4.0))

    assert seen_within(jax.jit, look) == 2


def test_a_loop_compares_its_carry_in_a_frame_of_its_own():
    seen = []

    class Label:
        def __hash__(self):
            return 0

        def __eq__(self, other):
            seen.append(unstable.is_comparing_a_carry())
            return True

    jax.tree_util.register_static(Label)
    assert Label() == Label() and seen == [False]
    lax.scan(lambda carry, _: ((carry[0] + 1, Label()), None), (0.0, Label()), length=2)
    assert any(seen)


def test_settings_follow_their_contexts():
    device = jax.devices()[0]
    with jax.enable_x64(False), jax.default_device(device):
        assert not unstable.float64_is_on() and unstable.default_device() is device
    assert unstable.float64_is_on() and unstable.default_device() is None


def test_a_batch_can_be_looked_across_or_taken_in_turn():
    counts = jax.vmap(lambda n: unstable.unvmap_max(n) + unstable.unvmap_any(n > 2))(jnp.arange(4))
    assert counts.tolist() == [4] * 4
    assert "scan" in str(
        jax.make_jaxpr(jax.vmap(unstable.sequential_vmap(lambda x: x + 1)))(jnp.ones(2))
    )
    chosen = unstable.custom_vmap(lambda x: x)
    chosen.def_vmap(lambda size, batched, x: (x + size, True))
    assert jax.vmap(chosen)(jnp.zeros(3)).tolist() == [3] * 3


def test_a_tangent_of_nothing_is_symbolic():
    seen, product = [], jax.custom_jvp(lambda a, b: a * b)
    product.defjvp(lambda p, t: (seen.extend(t) or p[0] * p[1], t[0] * p[1]), symbolic_zeros=True)
    jax.grad(product)(1.0, 2.0)
    assert [isinstance(x, unstable.SymbolicZero) for x in seen] == [False, True]


def test_a_primitive_has_every_transformation():
    @dataclasses.dataclass(frozen=True)
    class Cube(Rule):
        def value(self, fixed, inputs):
            return (inputs[0] ** 3,)

        def pullback(self, fixed, inputs, outputs, cotangents, wanted):
            return (3 * inputs[0] ** 2 * cotangents[0],)

    def cube(x):
        return Cube()((), (x,))[0]

    assert cube(jnp.array(2.0)) == 8 and jax.jvp(cube, (2.0,), (1.0,))[1] == 12
    assert jax.jit(jax.vmap(jax.grad(jax.grad(cube))))(jnp.arange(3.0)).tolist() == [0, 6, 12]


def test_programs_can_be_run_compared_and_looked_into():
    def traced(level):
        def function(t):
            inner = jax.jit(lambda x: jnp.where(x < level, 0.0, x))(t)
            return (
                inner
                + lax.cond(t > 0, jnp.floor, jnp.negative, t)
                + t.astype(int)
                + jnp.searchsorted(jnp.arange(3.0), t)
            )

        return jax.make_jaxpr(function)(1.5)

    program = traced(0.5)
    assert unstable.run_program(program.jaxpr, program.consts, 1.5)[0] == 5.5
    keys = [unstable.program_key(traced(x).jaxpr) for x in (0.5, 0.5, 0.6)]
    assert keys[0] == keys[1] != keys[2]
    names = ["lt", "floor", "to_integer", "searchsorted"]
    found = list(unstable.operations_in(program.jaxpr, program.consts, [jnp.array(1.5)], names))
    assert {x.name for x in found} == set(names) and np.ravel(found[0].operands).tolist() == [
        1.5,
        0.5,
    ]


def test_taylor_mode_and_the_calls_of_a_cluster():
    value, terms = unstable.jet(jnp.exp, (0.0,), ([1.0, 0.0],), factorial_scaled=False)
    assert [value, *terms] == [1, 1, 0.5]
    assert unstable.process_allgather(np.array(3)).min() == 3
    assert unstable.sync_global_devices("test") is None and unstable.reset_cache() is None


def test_xla_knows_the_option_that_compiles_quickly():
    assert unstable.quickly_compiled(jnp.cumsum)(jnp.arange(4.0)).tolist() == [0, 1, 3, 6]
