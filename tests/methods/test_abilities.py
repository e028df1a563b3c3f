"""Every cell of the table of abilities: against dense SciPy if it is declared, and else refused."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.states.abilities import DECLARATIONS, Feature, Task, table_of_abilities
from tests.systems import OpenSystem, central_difference, complex_normal, dense_probe, embed

ABILITIES = {x.name: x.abilities for x in DECLARATIONS}
CELLS = [(name, task, x) for name in sorted(ABILITIES) for task in Task for x in Feature]
DECLARED = [(n, task, x) for n, task, x in CELLS if x in ABILITIES[n].get(task, Feature.NONE)]
# Every method and every task, and the cells that share least with other tests.
QUICK = {
    ("Exact", Task.FIRST_ORDER, Feature.SECTOR),
    ("Exact", Task.GROUND_STATE, Feature.REDUCED),
    ("Exact", Task.CHANNEL, Feature.ANY_CUT),
    ("FreeFermions", Task.STATE, Feature.SCHMIDT),
    ("LightCone", Task.STATE, Feature.TIMES),
    ("LightCone", Task.OPEN, Feature.REDUCED),
    ("LightCone", Task.FIRST_ORDER, Feature.EXPECTATION),
    ("LightCone", Task.PROPAGATOR, Feature.SCHMIDT),
    ("Tensor", Task.STATE, Feature.REDUCED),
    ("Tensor", Task.PROPAGATOR, Feature.SCHMIDT),
}
SITES = {Task.OPEN: 5, Task.PROPAGATOR: 7, Task.CHANNEL: 3}
EDGES, TIMES = np.array([0, 0.031, 0.083]), [0.083, 0.031]
MEASURES = (
    Feature.SCHMIDT
    | Feature.ANY_CUT
    | Feature.CHARGE
    | Feature.EXPECTATION
    | Feature.REDUCED
    | Feature.FIDELITY
    | Feature.SAMPLE
)


class Case:
    """One cell, as a number that depends on the amplitudes: ours, and the dense one."""

    def __init__(self, name, task, feature):
        self.name, self.task, self.feature = name, task, feature
        n = self.n = SITES.get(task, 7)
        system = self.system = OpenSystem(3, n, [(i + 1, i) for i in range(n - 1)] + [(n // 2,)])
        if name == "FreeFermions" or feature in (Feature.SECTOR, Feature.CHARGE):
            self._make_it_hop()
        self.start, self.vector = system.start, system.vector
        self.other = complex_normal(system.rng, 2**n) / 2 ** (n / 2)
        if feature in (Feature.VECTOR_START, Feature.MPS_START):
            self.vector = system.unitary(system.pulse(1, 0.2)) @ self.vector
            self.start = jd.State(system.lattice, self.vector)
        self.rho = np.outer(self.vector, self.vector.conj())
        if feature is Feature.MPS_START:
            self.start = jd.MPS.of(self.start)
        if feature is Feature.MIXED_START:
            self.rho = 0.7 * self.rho + 0.3 * np.outer(self.other, self.other.conj())
            self.start = jd.DensityMatrix(system.lattice, self.rho)
        own = ABILITIES[name].get(task, Feature.SCHMIDT)
        default = Feature.SCHMIDT if Feature.SCHMIDT in own else Feature.EXPECTATION
        self.measure = feature if feature in MEASURES else default
        self.side = (n // 2,) if feature is Feature.ANY_CUT else tuple(range(n // 2))
        self.pair = (1, 0) if task is Task.OPEN else (n // 2, n // 2 - 1)
        self.operator = complex_normal(system.rng, 4, 4)
        if feature is Feature.FIDELITY:
            self.gate = system.unitary(jd.Pulse(np.ones((1, 2)), 0.1))

    def _make_it_hop(self):
        """Complex hopping in a disordered potential, which is quadratic and keeps a charge."""
        system, n, rng = self.system, self.n, self.system.rng
        bonds, hop = system.lattice.bonds, embed("-+", (0, 1), 2)
        weights, fields = complex_normal(rng, 2, n - 1) / 2, rng.normal(size=(2, n))
        hops = [jd.fermions.hopping(bonds, x) for x in weights]
        potentials = [jd.fermions.potential(range(n), x) for x in fields]
        system.model = jd.Hamiltonian(
            system.lattice, hops[0] + potentials[0], [potentials[1], hops[1]]
        )
        system.open_model = jd.Lindbladian(system.model)
        hops = [
            [(w * hop + np.conj(w) * hop.T, b) for w, b in zip(x, bonds, strict=True)]
            for x in weights
        ]
        potentials = [[(np.diag([0, h]), (i,)) for i, h in enumerate(x)] for x in fields]
        system.pieces = [hops[0] + potentials[0], potentials[1], hops[1]]
        labels = "0110100"[-n:] if n < 7 else "1001100"
        system.start, system.vector = (
            jd.product_state(system.lattice, labels),
            np.eye(2**n)[int(labels, 2)],
        )

    def result(self, amplitudes):
        task, feature, system = self.task, self.feature, self.system
        options = {"digits": 24} if feature is Feature.DIGITS else {}
        options |= {"sector": 3} if feature is Feature.SECTOR else {}
        if (self.name, task, feature) == ("LightCone", Task.OPEN, Feature.REDUCED):
            # On so few sites the bound leaves an entropy open. test_light_cone.py checks the bound.
            options["certified"] = False
        # A site of a channel has 16 entries, so that its bonds are the larger.
        bond = 16 if task in (Task.CHANNEL, Task.OPEN) else 8
        sizes = {"LightCone": {"width": self.n - 1}, "Tensor": {"bond": bond, "tolerance": 1e-8}}
        method = getattr(jd.methods, self.name)(**sizes.get(self.name, {}), **options)
        model = system.open_model if task in (Task.OPEN, Task.CHANNEL) else system.model
        pulse = jd.Pulse(amplitudes, edges=EDGES)
        if task is Task.GROUND_STATE:
            return jd.ground_state(model, amplitudes[0], method=method)
        if task in (Task.PROPAGATOR, Task.CHANNEL):
            return jd.propagator(model, pulse, method=method)
        if task is Task.FIRST_ORDER:
            return jd.first_order(model, self.start, pulse, cut=self.n // 2, method=method)
        times = TIMES if feature is Feature.TIMES else None
        return jd.evolve(model, self.start, pulse, times=times, method=method)

    def ours(self, amplitudes):
        x = self.result(amplitudes)
        if self.measure is Feature.EXPECTATION:
            value = jd.expectation(x, jd.terms(self.operator, [self.pair])).imag
        elif self.measure is Feature.REDUCED:
            value = jnp.sum(jd.reduced(x, self.pair).matrix * self.operator).real
            value += jd.mutual_information(x, self.pair[:1], self.pair[1:], 2.0)
        elif self.measure is Feature.SAMPLE:
            # Shots have no gradient. tests/spectra/test_sampling.py checks their cells.
            value = jd.sample(x, 1, 0)
        elif self.measure is Feature.FIDELITY and isinstance(x, jd.Operator):
            value = jd.fidelity(x, self.gate)
        elif self.measure is Feature.FIDELITY:
            value = jd.fidelity(x, jd.State(x.lattice, self.other))
        else:
            charge = 2 if self.measure is Feature.CHARGE else None
            cut = self.side if self.measure is Feature.ANY_CUT else len(self.side)
            value = jd.schmidt(x, cut, charge=charge).values[..., :2] @ np.array([0.3, 1])
        return value @ np.array([1, 0.4]) if self.feature is Feature.TIMES else value

    def _dense_result(self, pulse):
        system, task = self.system, self.task
        if task is Task.GROUND_STATE:
            kept = np.array(
                [self.feature is not Feature.SECTOR or k.bit_count() == 3 for k in range(2**self.n)]
            )
            matrix = system.hamiltonian(pulse.amplitudes[0])[kept][:, kept]
            return np.eye(2**self.n)[:, kept] @ scipy.linalg.eigh(matrix)[1][:, 0]
        if task is Task.FIRST_ORDER:
            return dense_probe(system, self.vector, pulse, range(self.n // 2))
        if task is Task.OPEN:
            return (system.channel(pulse) @ self.rho.T.ravel()).reshape(self.rho.shape).T
        if task is Task.STATE:
            return system.unitary(pulse) @ self.vector
        return system.unitary(pulse) if task is Task.PROPAGATOR else system.channel(pulse)

    def _dense_measure(self, x):
        n, rho = self.n, x if x.ndim == 2 else np.outer(x, x.conj())
        if self.measure is Feature.EXPECTATION:
            return np.trace(rho @ embed(self.operator, self.pair, n)).imag
        if self.measure is Feature.REDUCED:
            a, b, both = (
                traced_out(rho, n, sites) for sites in (self.pair[:1], self.pair[1:], self.pair)
            )
            purities = [np.trace(x @ x).real / np.trace(x).real ** 2 for x in (a, b, both)]
            return np.sum(both * self.operator).real + np.log(purities) @ [-1, -1, 1]
        if self.measure is Feature.FIDELITY and self.task in (Task.PROPAGATOR, Task.CHANNEL):
            gate = self.gate
            x = (
                np.vdot(np.kron(gate.conj(), gate), x)
                if len(x) > 2**n
                else abs(np.vdot(gate, x)) ** 2
            )
            return x.real / 4**n
        if self.measure is Feature.FIDELITY:
            return (self.other.conj() @ rho @ self.other).real
        legs = x.reshape((2,) * (x.size.bit_length() - 1))
        first = [k for k in range(legs.ndim) if k % n in self.side]
        matrix = np.moveaxis(legs, first, range(len(first))).reshape(2 ** len(first), -1)
        if self.measure is Feature.CHARGE:
            matrix = matrix[[k.bit_count() == 2 for k in range(len(matrix))]]
        values = scipy.linalg.svdvals(matrix) / (np.linalg.norm(x) if x.ndim == 2 else 1)
        return values[:2] @ [0.3, 1]

    def dense(self, amplitudes):
        value = self._dense_measure(self._dense_result(jd.Pulse(amplitudes, edges=EDGES)))
        if self.feature is not Feature.TIMES:
            return value
        return value + 0.4 * self._dense_measure(
            self._dense_result(jd.Pulse(amplitudes[:1], TIMES[1]))
        )


def traced_out(rho, n, sites):
    order = [*sites, *(x for x in range(n) if x not in sites)]
    legs = rho.reshape((2,) * 2 * n).transpose([*order, *(x + n for x in order)])
    return np.einsum("arbr->ab", legs.reshape((2 ** len(sites), 2 ** (n - len(sites))) * 2))


def _name(cell):
    return "-".join(getattr(x, "name", x) for x in cell)


@pytest.mark.parametrize(
    "cell",
    [
        pytest.param(x, id=_name(x), marks=() if x in QUICK else pytest.mark.slow)
        for x in DECLARED
        if x[2] is not Feature.SAMPLE
    ],
)
def test_a_declared_cell_agrees_with_dense_scipy(cell):
    case = Case(*cell)
    x, direction = np.array([[0.7, -0.4], [0.0, 0.9]]), np.array([[0.3, 1.0], [-0.8, 0.5]])
    # A window leaves out a site, and an MPS takes steps of finite length.
    allowed = {"LightCone": 2e-5, "Tensor": 1e-6}.get(case.name, 1e-9)
    if Feature.TRACING not in ABILITIES[case.name][case.task]:
        assert case.ours(x) == pytest.approx(float(case.dense(x)), abs=allowed)
        return
    both = jax.value_and_grad(case.ours)
    if (case.name, case.task) == ("Tensor", Task.GROUND_STATE):
        # Only its energy has a derivative. tests/mps/test_ground.py checks that.
        value, slope = jax.jit(both)(x)
        assert (
            value == pytest.approx(float(case.dense(x)), abs=allowed) and np.isnan(slope[0]).all()
        )
        return
    if case.feature is Feature.TRACING:
        value, slope = (y[1] for y in jax.jit(jax.vmap(both))(np.stack([0.5 * x, x])))
    else:
        value, slope = jax.jit(both)(x)
    expected = central_difference(case.dense, x, direction, 1e-4)
    assert value == pytest.approx(float(case.dense(x)), abs=allowed)
    assert np.sum(slope * direction) == pytest.approx(
        float(expected), abs=max(allowed, 1e-7), rel=1e-5
    )
    assert abs(expected) > 10 * allowed


def _can_be_asked(name, task, feature):
    """Whether the call exists: a method has no such field, or a task no such argument."""
    fields = getattr(jd.methods, name).__dataclass_fields__
    if feature in (Feature.DIGITS, Feature.SECTOR):
        return feature.name.lower() in fields
    if feature in (Feature.TIMES, Feature.MIXED_START):
        return task is Task.OPEN or (task is Task.STATE and feature is Feature.TIMES)
    if feature in (Feature.VECTOR_START, Feature.MPS_START):
        return task in (Task.STATE, Task.OPEN, Task.FIRST_ORDER)
    return task not in (Task.PROPAGATOR, Task.CHANNEL) or feature.value <= Feature.CHARGE.value


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x == "LightCone" else pytest.mark.slow)
        for x in sorted(ABILITIES)
    ],
)
def test_any_other_cell_is_refused_with_a_method_that_can_or_none(name):
    for _, task, feature in (
        x for x in CELLS if x[0] == name and x not in DECLARED and _can_be_asked(*x)
    ):
        case, x = Case(name, task, feature), np.full((2, 2), 0.3)
        with pytest.raises(TypeError, match="methods\\.|No method can") as refusal:
            (jax.jit(case.ours) if feature is Feature.TRACING else case.ours)(x)
        named = re.findall(r"methods\.(\w+)", str(refusal.value))
        assert name not in named and all(task in ABILITIES[other] for other in named)
        if task in ABILITIES[name]:
            assert all(feature in ABILITIES[other][task] for other in named)


def test_no_two_refusals_point_at_each_other():
    ring = jd.models.mixed_field_ising(jd.Lattice((200,), periodic=True))
    start, lossy = jd.product_state(ring.lattice, "+"), jd.Lindbladian(ring, jd.terms("-", [3]))
    for method in (jd.methods.Exact(), jd.methods.Tensor(8), jd.methods.LightCone()):
        with pytest.raises((MemoryError, TypeError, ValueError), match="No method can"):
            jd.schmidt(jd.propagator(ring, 9.0, method=method), 100)
    for model in (ring, lossy):
        for method in (jd.methods.Exact(), jd.methods.LightCone()):
            with pytest.raises((MemoryError, ValueError), match=r"method=methods.Tensor\("):
                jd.reduced(jd.evolve(model, start, 9.0, method=method), [3])
    with pytest.raises(MemoryError, match=r"methods.LightCone\(\) or methods.Tensor"):
        jd.evolve(lossy, start, 0.1)
    with pytest.raises(TypeError, match="methods.Tensor"):
        jd.schmidt(jd.evolve(lossy, start, 0.1, method=jd.methods.LightCone()), 5)


def test_the_manual_has_the_table():
    assert table_of_abilities() in (Path(__file__).parents[2] / "docs/methods.md").read_text(
        "utf-8"
    )
