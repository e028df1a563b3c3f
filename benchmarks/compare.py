"""One row against one peer: tuned to the same error, and timed in turns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from benchmarks.peers import PEERS
from benchmarks.timing import compiled, in_turns, row
from benchmarks.workloads import ERROR, SIGNS, WAVE

HEADER = (
    "row",
    "jaxdyn s",
    "compile s",
    "error",
    "peer",
    "peer s",
    "share run",
    "its error",
    "ratio",
)


def values_of(psi):
    """The Schmidt values in the middle, as a peer's user would get them."""
    return jnp.linalg.svd(psi.reshape(round(psi.size**0.5), -1), compute_uv=False)


def entropy(work, kind, numbers, tolerance=ERROR):
    return jd.schmidt(work.evolve(kind, numbers, tolerance), work.sites // 2).renyi(2.0)


def _array(work, kind, numbers, tolerance=ERROR):
    state = work.evolve(kind, numbers, tolerance)
    return state.matrix if work.loss else state.vector


def tuned(route, numbers, exact, allowed):
    """The route at the least effort whose result is within `allowed` of `exact`."""
    for effort in route.efforts:
        run = route.at(effort)
        if np.linalg.norm(route.full(run(numbers)) - exact) <= allowed:
            break
    return run


def compare(work, names, kind="pulse", gradient=False, intervals=64):
    """One row for each peer, for the state or for the gradient of its Rényi-2 entropy.

    With fewer `intervals`, a peer runs that many and twice as many. Only the difference is scaled
    up, so what it does once is counted once. Both errors are then those of the longer run.
    """
    numbers = WAVE if kind == "wave" else SIGNS
    short = numbers[: 2 * intervals]
    state, slope = (
        functools.partial(_array, work, kind),
        jax.grad(functools.partial(entropy, work, kind)),
    )
    ours = slope if gradient else state
    # Small systems are tuned on the whole drive, and the others on its first intervals.
    trial = short if work.vector.size <= 2**12 and not work.loss else short[:8]
    share, exact = len(trial) / len(numbers), state(trial, 1e-14)
    tolerance = next(
        loose
        for loose in ERROR * np.array([100, 30, 10, 3, 1])
        if np.linalg.norm(state(trial, loose * share) - exact) <= ERROR * share
    )
    compile_time, program = compiled(ours, numbers, tolerance)
    expected = jax.jit(ours)(short, 1e-14)
    error = float(
        np.linalg.norm(jax.jit(ours)(short, tolerance * len(short) / len(numbers)) - expected)
    )
    for name in names:
        route = PEERS[name](work, kind)
        run = tuned(route, trial, exact, ERROR * share)
        if gradient:
            run = route.derivative(lambda x, f=run: -jnp.log(jnp.sum(values_of(f(x)) ** 4)))
        lengths = [short] if len(short) == len(numbers) else [short[:intervals], short]
        calls = [
            compiled(run, x)[1] if route.in_jax else functools.partial(run, x) for x in lengths
        ]
        (seconds, *times), result = in_turns(program, *calls)
        theirs = times[-1] + (times[-1] - times[0]) * (len(numbers) - len(short)) / intervals
        # Times that do not grow with the intervals cannot be scaled up.
        theirs = theirs if len(times) == 1 or times[1] > times[0] else np.nan
        row(
            f"{'gradient' if gradient else 'state'}, {kind}, {work.name}",
            *(seconds, compile_time, error, name, theirs, len(short) / len(numbers)),
            float(np.linalg.norm(route.full(result) - expected)),
            theirs / seconds,
        )
