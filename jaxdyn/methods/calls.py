"""The front door. Each function checks its input, and hands a `Request` to a method."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxdyn.drives.drive import Drive
from jaxdyn.drives.schedule import checked_times
from jaxdyn.methods.exact import Exact
from jaxdyn.methods.method import Method, Request, check_method
from jaxdyn.methods.sectors import Given
from jaxdyn.methods.tensor import Tensor
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Lindbladian, Model, check_model, knowing_kinds
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.signs import Numbers
from jaxdyn.states.abilities import Feature, Task
from jaxdyn.states.measurable import BoundedState, Measurable, check_pair
from jaxdyn.states.state import State
from jaxdyn.support.checks import is_known, is_traced, numbers, positive
from jaxdyn.support.guards import no_derivative
from jaxdyn.support.pytrees import replaced


def evolve(
    model: Model,
    state: BoundedState,
    drive: Drive | ArrayLike,
    *,
    times: ArrayLike | None = None,
    digits: int | None = None,
    tolerance: ArrayLike | None = None,
    bond: int | None = None,
    sector: Given = "auto",
    method: Method | None = None,
) -> Any:
    """The state at the end of `drive`, or the states at `times`, stacked.

    Evolution starts at time 0. The controls are off outside the drive's window, and a number in
    place of a drive is that much time with the controls off. The result's `.error` bounds its
    distance from the exact state. It is an `MPS` if there is a `bond`, or else a `DensityMatrix`
    if the model is a `Lindbladian` or the state is mixed, and otherwise a `State`. That of a light
    cone has no `.error`: it opens a window, with a bound of its own, for each measure.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The state at time 0.
        drive: A drive, or a time with the controls off.
        times: Output times, in any order. They may lie beyond the end of the drive.
        method: One of `jaxdyn.methods`, or what `plan` chose. `digits` and `sector` are short for
            those of `Exact`, the default, and `bond` for that of `Tensor`.
        digits: Carry enough precision for Schmidt values with absolute error below 10^-digits.
            A state that has extended precision keeps it.
        tolerance: The error allowed to the method in double precision, rounding aside. The
            default is 1e-15 or less, and 1e-12 for a `Smooth` drive. With `bond` it is the share of
            the time steps, and 1e-6 by default.
        bond: Evolve a long chain as an `MPS`, with at most this bond dimension.
            `.error` then includes all that the bonds lose, and may be an estimate.
        sector: By default, the symmetries, constraints and *charge* (the sum of the local indices)
            that the model and the start are known to keep make the space smaller; "off" keeps it
            whole. A number vouches for the charge where they are traced, and a breach then gives
            an error or NaN. For fermions with spin give the pair (up, down).

    Returns:
        One state or, with `times`, a stack of shape (times,).

    >>> site = jd.Lattice((1,))
    >>> model = jd.Hamiltonian(site, None, controls=[jd.terms("X", [0])])
    >>> state = jd.evolve(model, jd.product_state(site, "0"), jd.Pulse([1, 2, 3], duration=3))
    >>> print(f"{jd.expectation(state, jd.terms('Z', [0])).real:.6f}")
    0.843854
    """
    check_pair(model, state)
    outputs = None if times is None else checked_times(times)
    allowed = None if tolerance is None else positive(tolerance, "tolerance")
    method, features = _chosen(method, Exact(digits, sector), bond)
    request = request_for(
        model, state, drive, features | (Feature.NONE if times is None else Feature.TIMES)
    )
    result = method._run(request._replace(times=outputs, tolerance=allowed))
    return _with_kinks_marked(result, drive, outputs)


def first_order(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    digits: int | None = None,
    sector: Given = "auto",
    method: Method | None = None,
) -> Any:
    """The unnormalised state χ = ∫ U₀†(τ) V(τ) U₀(τ) ψ dτ.

    V is every term that crosses `cut`, and U₀ evolves the two sides without it, so that to first
    order in V the evolved state is U₀(ψ − iχ). `digits` is as for `evolve`.

    Args:
        model: A `Hamiltonian`.
        state: ψ.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        digits: The extended precision to carry, if any.
        sector: As for `evolve`.
        method: One of `jaxdyn.methods`. The default is `Exact`.

    Returns:
        χ, as a `State` with its error bound or, from a light cone, as one that opens windows.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)]))
    >>> chi = first_order(model, jd.product_state(pair, "0"), 0.5, cut=1)
    >>> print(f"{chi.vector[3].real:.12f}")
    0.500000000000
    """
    check_pair(model, state)
    request = request_for(model, state, drive)
    if request.task is Task.OPEN:
        raise TypeError(
            "first_order() needs a Hamiltonian and a pure State. No method can do without."
        )
    side, _ = model.lattice.sides(cut)
    if not any(part.crossing(side).groups for part in model.parts):
        raise ValueError(f"No term crosses the cut {cut}, so χ is zero. Check the cut.")
    method, _ = _chosen(method, Exact(digits, sector))
    return method._run(request._replace(task=Task.FIRST_ORDER, cut=side))


def propagator(model: Model, drive: Drive | ArrayLike, *, method: Method | None = None) -> Any:
    """The unitary of a Hamiltonian, or the channel of a Lindbladian, over the whole drive.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.
        method: One of `jaxdyn.methods`. The default is `Exact`.

    Returns:
        An `Operator`, whose matrix has shape (dim, dim) or, for a channel, (dim², dim²).
        `Tensor` gives an `MPO`, and `LightCone` an operator that opens windows.

    >>> pair = jd.Lattice((2,))
    >>> gate = propagator(jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds)), 0.1)
    >>> print(f"{jd.schmidt(gate, cut=1).tail(1) ** 2:.8f}")
    0.00996671
    """
    method, _ = _chosen(method, Exact())
    return method._run(request_for(model, None, drive))


def ground_state(
    model: Hamiltonian,
    controls: ArrayLike | None = None,
    *,
    sector: int | Numbers | State | None = None,
    bond: int | None = None,
    method: Method | None = None,
) -> Any:
    """The lowest state of the drift, found without a matrix.

    An exact one is differentiable to any order. With `bond` it is an `MPS` from DMRG, which has a
    `.variance`. Its energy then has a gradient, and every other derivative in the model is NaN.

    Its `.error` is an estimate, √2 ‖(H − E)ψ‖ / gap up to a phase, since the gap is itself one. A
    degenerate exact state raises a `ValueError`, or is NaN under `jit` or `vmap`.

    Args:
        model: A `Hamiltonian`.
        controls: The value of each control. By default they are off.
        sector: A sum of local indices, such as a number of bosons, which H must conserve. For
            fermions with spin, the pair (up, down). Or a state: the search then keeps to the basis
            states that H connects with it, and so to all its conserved numbers and constraints,
            but not to a symmetry that is not diagonal. By default the whole space.
        bond: Find an `MPS` with at most this bond dimension. It takes no state as its `sector`.
        method: One of `jaxdyn.methods`. The default is `Exact`.

    Returns:
        A `State` or an `MPS` of unit norm. Its energy is `expectation(state, model)`, with the
        controls off.

    >>> pair = jd.models.xxz(jd.Lattice((2,)))
    >>> print(f"{jd.expectation(ground_state(pair), pair).real:.6f}")
    -3.000000
    """
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"ground_state() needs a Hamiltonian, got {type(model).__name__}.")
    seed = sector if isinstance(sector, State) else None
    charge = None if isinstance(sector, State) else sector
    if bond is not None or (isinstance(method, Tensor) and method.sector is None):
        method = _chosen(method, Exact(), bond)[0]
        method = dataclasses.replace(cast(Tensor, method), sector=charge)
    else:
        method, _ = _chosen(method, Exact() if charge is None else Exact(sector=charge))
    if seed is not None:
        check_pair(model, seed)
        if Feature.SECTOR in method._features:
            raise TypeError("sector= is given twice, as a seed and in the method. Keep one.")
    model = knowing_kinds(model, (seed or model).lattice)
    fixed = replaced(model, drift=_at(model, controls), controls=())
    return method._run(Request(Task.GROUND_STATE, fixed, seed))


def request_for(
    model: Model,
    state: BoundedState | None,
    drive: Drive | ArrayLike,
    features: Feature = Feature.NONE,
) -> Request:
    """The request to evolve a checked state or, for None, to build the propagator."""
    check_model(model)
    is_open = isinstance(model, Lindbladian)
    if is_traced((model, state, drive)):
        features |= Feature.TRACING
    if state is None:
        task = Task.CHANNEL if is_open else Task.PROPAGATOR
        return Request(task, knowing_kinds(model, model.lattice), None, drive, features=features)
    task, model = Task.OPEN if is_open else state._task, knowing_kinds(model, state.lattice)
    return Request(task, model, state, drive, features=features | state._as_start)


def _chosen(method: Method | None, short: Exact, bond: int | None = None) -> tuple[Method, Feature]:
    """The method that is given or that the short forms stand for, and what else they ask of it."""
    if method is None:
        return (short, Feature.NONE) if bond is None else (Tensor(bond), short._features)
    check_method(method)
    if short != Exact() or bond is not None:
        raise TypeError(
            "digits=, sector= and bond= are short for a method. Beside method=, give them to the "
            "method itself, as in methods.Exact(digits=30)."
        )
    return method, Feature.NONE


def _with_kinks_marked(
    result: Measurable, drive: Drive | ArrayLike, times: Array | None
) -> Measurable:
    """`result`, whose error has no derivative in a hidden time of zero.

    There some measures have only a slope from the right. Under `jit` they cannot warn of that, so
    they take their NaN from this mark: see `margins.with_kink`.
    """
    end = getattr(drive, "duration", drive) if times is None else times
    if not isinstance(result, BoundedState) or is_known(end):
        return result
    end = jnp.asarray(end, float)
    return eqx.tree_at(lambda x: x.error, result, result.error + no_derivative(end, end == 0))


def _at(model: Hamiltonian, controls: ArrayLike | None) -> Terms:
    if controls is None:
        return model.drift
    with jax.ensure_compile_time_eval():
        values = jnp.atleast_1d(numbers(controls, "controls", real=True))
        if values.shape != (len(model.controls),):
            raise ValueError(
                f"controls needs one value for each of the model's {len(model.controls)}; got "
                f"shape {values.shape}."
            )
        return sum((part * x for part, x in zip(model.controls, values, strict=True)), model.drift)
