"""What derivatives of the Rényi-2 entropy cost, in forward passes."""

import functools

import jax

from benchmarks.compare import entropy
from benchmarks.timing import compiled, in_turns, row
from benchmarks.workloads import SIGNS, WAVE, ising


def _costs(work, kind, numbers):
    value = functools.partial(entropy, work, kind)

    def along(function):
        return lambda x: jax.jvp(function, (x,), (x[::-1],))

    functions = (value, jax.grad(value), along(value), along(jax.grad(value)))
    compile_times, programs = zip(*(compiled(f, numbers) for f in functions), strict=True)
    forward, *others = in_turns(*programs)[0]
    row(f"{kind}, {work.name}", forward, *(x / forward for x in others), max(compile_times))


def main():
    row("row", "forward s", "gradient", "jvp", "Hessian-vector product", "longest compile s")
    for sites, kind in ((12, "pulse"), (18, "pulse"), (12, "wave"), (16, "wave")):
        _costs(ising(sites), kind, SIGNS if kind == "pulse" else WAVE)
