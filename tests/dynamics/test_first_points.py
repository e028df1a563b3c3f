"""Derivatives of every method at the points where users begin, against a dense SciPy solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.tensors.variational.evolution import evolve_chain
from tests.systems import embed

slow = pytest.mark.slow
# The parameters are two amplitudes, the time, the strength of a term, and the tilt of the start.
AT_ZERO = {
    "zero amplitudes": [0, 1],
    "zero time": [2],
    "zero strength": [3],
    "an eigenstate": [0, 1, 3, 4],
    "a product state that stays one": [0, 1, 3],
    "everything": [0, 1, 2, 3, 4],
}


class Chain:
    """Random fields, with complex hopping as the control and as the term that may be zero."""

    def __init__(self, seed, n, smooth):
        self.rng, self.n, self.smooth = np.random.default_rng(seed), n, smooth
        self.lattice, self.fields = jd.Lattice((n,)), self.rng.normal(size=n)
        self.hops = 0.5 * np.exp(2j * np.pi * self.rng.random((2, n - 1)))
        self.levels, self.tilts = np.arange(n) % 2, np.exp(1j * self.rng.normal(size=n))
        self.measured = [("XY", (n // 2 - 1, n // 2)), ("Z", (n // 2,)), ("Y", (n // 2 - 1,))]
        self.observable = sum(jd.terms(op, [sites]) for op, sites in self.measured)

    def hopping(self, strengths):
        bonds = self.lattice.bonds
        return jd.terms("+-", bonds, strengths) + jd.terms("-+", bonds, strengths.conj())

    def factors(self, tilt):
        return np.eye(2)[self.levels] + tilt * self.tilts[:, None] * np.eye(2)[1 - self.levels]

    def problem(self, x):
        drift = jd.terms("Z", self.lattice.sites, self.fields) + self.hopping(x[3] * self.hops[0])
        model = jd.Hamiltonian(self.lattice, drift, [self.hopping(self.hops[1])])
        wave = functools.partial(jd.Smooth, lambda t: x[0] + x[1] * jnp.sin(3 * t))
        drive = wave(x[2]) if self.smooth else jd.Pulse(x[:2], x[2])
        return model, jd.product_state(self.lattice, self.factors(x[4])), drive

    @functools.cached_property
    def dense(self):
        def total(terms):
            return scipy.sparse.csr_array(sum(c * embed(op, s, self.n) for op, s, c in terms))

        def hopping(strengths, bonds):
            half = total(("+-", (i, i + 1), strengths[i]) for i in bonds)
            return half + half.conj().T

        return {
            "fields": total(("Z", (i,), h) for i, h in enumerate(self.fields)),
            "hops": [hopping(x, range(self.n - 1)) for x in self.hops],
            "across": [hopping(x, [self.n // 2 - 1]) for x in self.hops],
            "observable": total((op, s, 1) for op, s in self.measured),
            "jump": total([("+", (0,), 0.5)]),
        }

    def solved(self, x, slope, start):
        """The end of y' = slope(H, V, y), where V is the part of H across the middle."""
        dense = self.dense

        def change(s, y, k):
            u = x[0] + x[1] * np.sin(3 * s * x[2]) if self.smooth else x[k]
            hops, across = (x[3] * dense[key][0] + u * dense[key][1] for key in ("hops", "across"))
            return x[2] * slope(dense["fields"] + hops, across, y.reshape(start.shape)).ravel()

        y, options = start.ravel(), {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
        for k in range(2):
            y = scipy.integrate.solve_ivp(change, (k / 2, k / 2 + 0.5), y, args=(k,), **options).y
            y = y[:, -1]
        return y.reshape(start.shape)

    def reference(self, method, x):
        rows = [row / np.linalg.norm(row) for row in self.factors(x[4])]
        start, observable = functools.reduce(np.kron, rows), self.dense["observable"]
        if method == "lindblad":
            jump = self.dense["jump"].toarray()

            def lossy(h, _, rho):
                half = (-1j * h.toarray() - jump.T @ jump / 2) @ rho + jump @ rho @ jump.T / 2
                return half + half.conj().T

            return np.trace(observable @ self.solved(x, lossy, np.outer(start, start.conj()))).real
        if method == "first_order":

            def probed(h, v, pair):
                return -1j * (h - v) @ pair + np.outer(v @ pair[:, 0], [0, 1])

            return np.vdot(*self.solved(x, probed, np.outer(start, [1, 0])).T).real
        end = self.solved(x, lambda h, _, y: -1j * h @ y, start)
        return np.vdot(end, observable @ end).real

    def ours(self, method, x):
        model, start, drive = self.problem(x)
        if method == "lightcone":
            return jd.lightcone.expectation(
                model, start, drive, self.observable, error=1e-6
            ).value.real
        if method == "first_order":
            return jnp.vdot(
                start.vector, jd.first_order(model, start, drive, cut=self.n // 2).vector
            ).real
        if method == "propagator":
            end = jd.State(self.lattice, jd.propagator(model, drive).matrix @ start.vector)
        elif method == "cut_count":
            parts = jd.cut_count(model, drive, cuts=[self.n // 2], error=1e-6, state=start)
            end = jd.State(self.lattice, parts.vector)
        elif method == "lindblad":
            end = jd.evolve(jd.Lindbladian(model, jd.terms("+", [0], 0.5)), start, drive)
        elif method == "tdvp":
            end = evolve_chain(model, start, drive, 8, None, 1e-6)
        elif method == "sector":
            start = jd.product_state(self.lattice, self.levels.tolist())
            end = jd.evolve(model, start, drive, sector=int(self.levels.sum()))
        else:
            options = {"digits": {"digits": 20}, "mps": {"bond": 8, "tolerance": 1e-7}, "exact": {}}
            end = jd.evolve(model, start, drive, **options[method])
        return jd.expectation(end, self.observable).real


def cases():
    quick = {"exact": 4, "sector": 5, "lindblad": 2, "first_order": 4, "mps": 7, "lightcone": 8}
    every = quick | {"digits": 3, "propagator": 3, "cut_count": 4, "tdvp": 7}
    for method, n in every.items():
        yield pytest.param(method, n, False, 1, marks=[] if method in quick else slow)
        if method != "digits":
            yield pytest.param(method, n, True, 1, marks=slow)
        # These refuse a second derivative.
        if method not in ("mps", "tdvp", "digits"):
            yield pytest.param(method, n, True, 2, marks=[] if method == "exact" else slow)


@pytest.mark.filterwarnings("error::jaxdyn.PrecisionWarning")
@pytest.mark.parametrize(("method", "n", "smooth", "order"), list(cases()))
def test_derivatives_where_users_begin(method, n, smooth, order):
    chain = Chain(len(method) + 10 * order + smooth, n, smooth)
    # A tilt leaves the sector, so that method starts from a basis state.
    free = np.array([1, 1, 1, 1, method != "sector"])

    def derivative(x, direction):
        gradient = jax.grad(functools.partial(chain.ours, method))
        return gradient(x) if order == 1 else jax.jvp(gradient, (x,), (direction,))[1]

    # These two choose their size from the numbers, and so have to see them.
    derivative = derivative if method in ("lightcone", "cut_count") else jax.jit(derivative)
    for name, zeros in AT_ZERO.items():
        x, direction = chain.rng.uniform(0.3, 0.7, 5) * free, chain.rng.normal(size=5) * free
        x[zeros] = 0
        f = [chain.reference(method, x + 0.004 * k * direction) for k in range(-2, 3)]
        weights = [1, -8, 0, 8, -1] if order == 1 else [-1, 16, -30, 16, -1]
        expected = np.dot(weights, f) / (12 * 0.004**order)
        assert derivative(x, direction) @ direction == pytest.approx(expected, abs=1e-5), name


def test_a_ground_state_at_zero_strength():
    chain = Chain(0, 4, False)

    def ours(x):
        return jd.expectation(jd.ground_state(chain.problem(x)[0], x[:1]), chain.observable).real

    def dense(x):
        parts = chain.dense
        h = parts["fields"] + x[3] * parts["hops"][0] + x[0] * parts["hops"][1]
        lowest = np.linalg.eigh(h.toarray())[1][:, 0]
        return np.vdot(lowest, parts["observable"] @ lowest).real

    chain.fields = np.array([0.5, 0.7, -0.9, -0.4])
    expected = [(dense(1e-5 * x) - dense(-1e-5 * x)) / 2e-5 for x in np.eye(5)]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(np.zeros(5)), expected, atol=1e-7)
