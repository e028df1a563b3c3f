"""Searches under constraints, against closed forms, SciPy's SLSQP and the literature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.control.quadratic import Programme, solved
from tests.systems import RandomSystem

QUIET = {"baselines": False, "starts": 4}


def test_a_dict_of_families_under_a_vector_of_constraints():
    """The best point has a closed form: the box on a circle, and the pulse's area on its limit."""
    family = {"x": jd.families.box(-2, [2, 2]), "pulse": jd.families.piecewise(2, (0.5, 2.0))}

    def objective(point):
        area = point["pulse"].amplitudes.mean() * point["pulse"].duration
        return point["x"] @ jnp.array([3.0, 4.0]) - point["pulse"].duration, {"area": area}

    def both(point):
        return jnp.array([1 - point["x"] @ point["x"], objective(point)[1]["area"] - 0.7])

    best = jd.optimize(objective, family, constraints=[both], has_aux=True, steps=10, **QUIET)
    np.testing.assert_allclose(best.drive["x"], [0.6, 0.8], atol=1e-6)
    assert best.value == pytest.approx(5 - 0.7, abs=1e-9) and best.aux["area"] == pytest.approx(0.7)
    assert best.feasible and np.abs(best.constraints).max() < 1e-9
    assert best.constant_drive is None and np.isnan([best.static_value, best.random_value]).all()


@pytest.mark.slow
def test_the_quadratic_programme_agrees_with_slsqp():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        root, (q, low), c, rows = (
            rng.normal(size=(7, 7)),
            rng.normal(size=(2, 7)),
            rng.random(4) / 9,
            rng.normal(size=(4, 7)),
        )
        rows[3], c[3], low = -rows[0], -c[0] * (seed % 2), -np.abs(low)
        hessian = root @ root.T + 0.01 * np.eye(7)
        step, _ = jax.jit(solved)(Programme(hessian, q, c, rows, 1e4, low, np.full(7, 0.4)))
        expected = scipy.optimize.minimize(
            lambda d, q=q, b=hessian: q @ d + d @ b @ d / 2,
            np.zeros(7),
            method="SLSQP",
            bounds=[(x, 0.4) for x in low],
            constraints=scipy.optimize.LinearConstraint(rows, -c),
            tol=1e-14,
        )
        np.testing.assert_allclose(step, expected.x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_the_least_time_to_an_entropy(method):
    """Under XX, |00> becomes cos t |00> − i sin t |11>, and no local field makes that quicker."""
    pair = jd.Lattice((2,))
    model = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)]), [jd.terms("Z", [0]), jd.terms("Y", [1])])
    entropy = jd.objectives.renyi(model, jd.product_state(pair, "0"), cut=1, alpha=1)
    wanted = scipy.stats.entropy([np.cos(0.53) ** 2, np.sin(0.53) ** 2])
    family = jd.families.piecewise(4, (0.1, 2.0), [[-1, 1]] * 2)
    best = jd.optimize(
        lambda d: d.duration,
        family,
        maximize=False,
        constraints=[lambda d: entropy(d) - wanted],
        method=method,
        starts=4,
    )
    assert best.value == pytest.approx(0.53, abs=1e-8) and best.drive.duration == best.value
    assert best.constraints[0] == pytest.approx(float(entropy(best.drive) - wanted), abs=1e-12)


@pytest.mark.slow
def test_the_best_tail_under_an_active_constraint_is_that_of_slsqp():
    system = RandomSystem(5)
    shape = (3, len(system.model.controls))

    def dense(x):
        vector = system.unitary(jd.Pulse(x.reshape(shape), 0.37)) @ system.vector
        tail = np.linalg.norm(scipy.linalg.svdvals(vector.reshape(4, 4))[2:])
        return np.log(tail), abs(np.vdot(system.vector, vector)) ** 2

    tail = jd.objectives.log_tail(system.model, system.start, cut=2, rank=2)
    family = jd.families.piecewise(3, 0.37, [[-1, 1]] * shape[1])
    free = jd.optimize(tail, family, polish=20, **QUIET)
    least = (dense(np.asarray(free.drive.amplitudes))[1] + dense(np.zeros(shape))[1]) / 2

    def stays(drive):
        return jd.fidelity(jd.evolve(system.model, system.start, drive), system.start) - least

    best = jd.optimize(tail, family, constraints=[stays], starts=12, random=20)
    peers = [
        scipy.optimize.minimize(
            lambda x: -dense(x)[0],
            x,
            method="SLSQP",
            bounds=[(-1, 1)] * len(x),
            constraints={"type": "ineq", "fun": lambda x: dense(x)[1] - least},
            tol=1e-12,
        )
        for x in np.random.default_rng(0).uniform(-1, 1, (8, family.size))
    ]
    assert best.value == pytest.approx(max(-x.fun for x in peers if x.success), abs=1e-6)
    assert best.value < free.value - 1e-3 and abs(best.constraints[0]) < 1e-9
    assert not best.constant_value > best.value and not best.random_value > best.value


@pytest.mark.slow
def test_feasible_starts_rank_first_and_a_search_resumes():
    """Only x > 0.9 is feasible. The starts on the other side end with a higher objective."""
    family, seen = jd.families.box(-1, 1), []
    options = {
        "constraints": [lambda x: x**2 + 0.4 * x - 1.17],
        "method": "lbfgs",
        "steps": 30,
        "starts": 8,
    }
    best = jd.optimize(lambda x: -x, family, callback=seen.append, **options)
    assert (
        best.value == pytest.approx(-0.9)
        and best.values.max() > 0.9
        and best.violations.max() > 0.5
    )
    again = jd.optimize(lambda x: -x, family, resume=seen[2], **options)
    np.testing.assert_array_equal(again.history, best.history)
    with pytest.raises(ValueError, match="other constraints"):
        jd.optimize(lambda x: -x, family, resume=best, starts=8, steps=300)


@pytest.mark.slow
def test_with_no_feasible_start_it_says_so_and_gives_the_nearest():
    with pytest.warns(UserWarning, match="No start is feasible.*constraint 1 is -0.1"):
        best = jd.optimize(
            lambda x: x.sum(),
            jd.families.box([0, 0], 1),
            constraints=[lambda x: x[0], lambda x: -0.1 - jnp.sum((x - 0.3) ** 2)],
            starts=4,
        )
    assert not best.feasible and "infeasible" in repr(best)
    np.testing.assert_allclose(best.drive, 0.3, atol=1e-4)


@pytest.mark.slow
def test_an_equality_and_an_objective_that_is_nan_in_places():
    def on_the_line(x):
        return 1e-3 * (x[0] + 2 * x[1] - 1)

    with pytest.warns(jd.PrecisionWarning, match="stepped back"):
        best = jd.optimize(
            lambda x: 1e4 * jnp.log(x).sum(),
            jd.families.box([-0.5, -0.5], 2),
            constraints=[on_the_line, lambda x: -on_the_line(x)],
            starts=8,
        )
    np.testing.assert_allclose(best.drive, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": lambda x: x}, "list of functions"),
        ({"constraints": [lambda x: x > 0]}, "not the comparison"),
        ({"has_aux": True}, "must return a pair"),
    ],
)
def test_what_is_refused(options, words):
    with pytest.raises(TypeError, match=words):
        jd.optimize(lambda x: x, jd.families.box(0, 1), starts=1, **options)
