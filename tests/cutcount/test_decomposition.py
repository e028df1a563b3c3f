"""The cut-count decomposition against its theorem, and against dense matrices."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxdyn as jd
from jaxdyn import cutcount
from tests.systems import OpenSystem, RandomSystem, standard

BONDS = [(1, 0), (1, 2), (3, 2)]


@pytest.mark.parametrize("n_cuts", range(2, 7))
def test_each_monomial_has_exactly_one_native_cut(n_cuts):
    order, selected = 4, []
    powers = np.array(
        [s for s in itertools.product(range(order + 1), repeat=n_cuts) if sum(s) <= order]
    )
    for cut in cutcount.phase_branches(n_cuts, order):
        assert (
            len(cut.phases) <= (2 * order + 1) ** math.ceil(math.log2(n_cuts))
            and np.abs(cut.coefficients).max() <= 1
        )
        selected.append(np.prod(cut.phases[None] ** powers[:, None], axis=2) @ cut.coefficients)
        assert powers[selected[-1].real > 0.5, cut.native_cut].max(initial=0) <= 2 * order // n_cuts
    assert np.allclose(np.sort(selected, axis=0).T, np.eye(n_cuts)[-1])


def test_taylor_mode_agrees_with_jvp_and_a_block_matrix():
    system = RandomSystem(0, supports=BONDS)
    phi = cutcount.Evolution(system.model, 0.7, [1, 2])
    point = np.array([0.3j, 0])
    direction = np.array([0, 0.6 + 0.8j])
    series = cutcount.taylor_series(phi, point, direction, 4)
    a = np.asarray(cutcount.generator(system.model, [1, 2], point))
    b = np.asarray(cutcount.generator(system.model, [1, 2], point + direction)) - a
    blocks = scipy.linalg.expm(-0.7j * (np.kron(np.eye(5), a) + np.kron(np.eye(5, k=1), b)))
    assert np.abs(series - blocks[:16].reshape(16, 5, 16).swapaxes(0, 1)).max() < 1e-10

    def along(f):
        return lambda lam: jax.jvp(f, (lam,), (direction,))[1]

    assert np.abs(jax.jit(along(along(phi)))(point) / 2 - series[2]).max() < 1e-10


def test_coefficients_of_a_users_function():
    assert cutcount.coefficient(
        lambda x: jnp.exp(x[0] + 2 * x[0] * x[1]) * x[2], [3, 2, 1]
    ) == pytest.approx(2)
    model = RandomSystem(1, supports=BONDS).model
    parts = cutcount.native_parts(
        lambda lam: jax.scipy.linalg.expm(-0.1 * cutcount.generator(model, [1, 3], lam)), 2, 6
    )
    assert (
        np.abs(
            parts.sum(axis=0) - scipy.linalg.expm(-0.1 * cutcount.generator(model, [1, 3], [1, 1]))
        ).max()
        < 1e-8
    )


@pytest.mark.parametrize(
    "kind",
    [
        "driven",
        "long-range",
        "lindblad",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("static", "grid")),
    ],
)
def test_true_error_is_under_the_bound_and_falls(kind):
    cuts = [1, 2, 3]
    if kind == "lindblad":
        system, cuts = OpenSystem(2, 3, supports=BONDS[:2]), [1, 2]
    elif kind == "grid":
        grid = jd.Lattice((3, 2))
        system, cuts = RandomSystem(3, 6, supports=grid.bonds), cutcount.planar_cuts(grid)
    else:
        system = RandomSystem(4, supports=BONDS + [(0, 3), (0, 2, 1)] * (kind == "long-range"))
    pulse = jd.Pulse(np.zeros((2, 2)), 0.3) if kind == "static" else system.pulse(2, 0.1)
    model, exact = (
        (system.open_model, system.channel(pulse))
        if kind == "lindblad"
        else (system.model, system.unitary(pulse))
    )
    for order in (2, 10) if kind in ("static", "driven") else (10,):
        result = jd.cut_count(model, pulse, cuts=cuts, order=order)
        error = np.linalg.norm(result.matrix - exact, 2)
        assert error <= result.error_bound
    assert error < 1e-8
    terms = result.buffered(1e-4)
    assert np.linalg.norm(
        terms.to_dense() - exact, 2
    ) < 2e-4 and terms.rank == result.buffered_rank(1e-4) <= result.buffered_rank(1e-7)
    assert np.allclose(terms.at_cut(2).to_dense(), terms.to_dense())


def test_order_from_an_error_on_a_state():
    system = RandomSystem(5, 7, supports=[(i + 1, i) for i in range(6)])
    pulse = system.pulse(2, 0.3)
    result = jd.cut_count(system.model, pulse, cuts=[2, 3], error=1e-6, state=system.start)
    assert (
        np.linalg.norm(result.vector - system.unitary(pulse) @ system.vector)
        <= result.error_bound
        <= 1e-6
    )


def test_requests_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="branches.*Lower the order"):
        jd.cut_count(standard(10)[0], 1.0, cuts=range(1, 10), order=30)
    with pytest.raises(MemoryError, match="state="):
        jd.cut_count(standard(20)[0], 1.0, cuts=[9, 10], order=2)


def test_rank_bracket_bounds_the_tail_of_a_product_state():
    system = RandomSystem(6, 6, supports=[(i + 1, i) for i in range(5)])
    unitary = system.unitary(system.pulse())
    lower, upper = cutcount.rank_bracket(jd.Operator(system.lattice, unitary), 3, 0.03)
    assert 1 < lower <= upper
    assert (
        np.linalg.norm(scipy.linalg.svdvals((unitary @ system.vector).reshape(8, 8))[upper:])
        <= 0.03
    )
    swap = jd.Operator(jd.Lattice((2,)), np.eye(4)[[0, 2, 1, 3]])
    assert cutcount.rank_bracket(swap, 1, 1e-6) == (4, 4) and cutcount.least_buffered_rank(1) == 2


def test_diamond_bracket_holds_an_independent_value():
    system = OpenSystem(7, 2)
    change = system.channel(system.pulse(2, 0.3)) - np.eye(16)

    def distance(x):
        psi = (x[:16] + 1j * x[16:]).reshape(4, 4) / np.linalg.norm(x)
        output = np.einsum("abcd,dr,cs->bras", change.reshape(4, 4, 4, 4), psi, psi.conj())
        return -scipy.linalg.svdvals(output.reshape(16, 16)).sum()

    # The trace norm is concave in the input's marginal, so a local search finds the diamond norm.
    value = -scipy.optimize.minimize(distance, np.r_[np.eye(4).ravel(), np.zeros(16)]).fun
    lower, upper = cutcount.diamond_bracket(change)
    assert lower <= value <= upper < 2 * lower
