"""Evolution, spectra and derivatives far below float64."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.engine.series import fixed_point as extended_series
from jaxdyn.engine.series import fixed_point as native
from jaxdyn.precision import fixed
from jaxdyn.spaces.tables import operator_of
from tests.systems import (
    REFERENCE,
    RandomSystem,
    central_difference,
    complex_normal,
    embed,
    standard,
)


def marked(case):
    quick = (case["kind"], case["sites"]) == ("evolved", 8)
    name = f"{case['kind']}-{case['sites']}-{len(case['drive'])}"
    return pytest.param(case, id=name, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize("case", [marked(case) for case in REFERENCE])
def test_reference_values_ranks_and_gradients(case):
    probe = case["kind"] == "first_order"
    cut = case["sites"] if probe else case["sites"] // 2
    model, start = standard(2 * cut)

    def spectrum_of(amplitudes):
        args = (model, start, jd.Pulse(amplitudes, 1.0))
        return jd.schmidt(
            jd.first_order(*args, cut=cut, digits=70) if probe else jd.evolve(*args, digits=70), cut
        )

    drive = jnp.array(case["drive"], float)
    if tail := case.get("log_tail"):
        measure = jax.value_and_grad(
            lambda x: ((s := spectrum_of(x)).log_tail(tail["rank"]), s), has_aux=True
        )
        measure = jax.jit(measure)
        (value, spectrum), gradient = measure(drive)
        assert value == pytest.approx(tail["value"], abs=1e-7)
        # The reference is a central difference of step 1e-4. Where that falls short of the
        # derivative, the same step must give the reference, and a finer one our gradient.
        for i in np.flatnonzero(np.abs(gradient - np.array(tail["gradient"])) > 2e-5):
            line = (lambda x: measure(x)[0][0], drive, np.eye(len(drive))[i])
            assert abs(central_difference(*line, 1e-4) - tail["gradient"][i]) < 1e-6
            assert abs(central_difference(*line, 1e-5) - gradient[i]) < 1e-6
        assert np.isfinite(gradient).all()
    else:
        spectrum = spectrum_of(drive)
    expected = np.array([x for x in case["schmidt_values"] if x > 1e-68])
    assert spectrum.floor < 1e-70
    assert np.allclose(spectrum.values[: len(expected)], expected, rtol=1e-8, atol=0)
    for depth, rank in case["rank_at_depth"].items():
        assert spectrum.rank(np.exp(-float(depth))) == rank
    lower, upper = spectrum.renyi_bounds(0.01)
    assert lower <= spectrum.renyi(0.01) <= upper


@pytest.mark.slow
def test_more_digits_move_no_value_by_more_than_the_floor():
    model, start = standard(10)
    pulse = jd.Pulse([0.3, -0.8], 0.1)
    coarse, fine = (jd.schmidt(jd.evolve(model, start, pulse, digits=n), 5) for n in (25, 45))
    assert fine.values[-1] < coarse.floor < 1e-25
    assert np.abs(coarse.values - fine.values).max() <= coarse.floor


def test_no_float64_step_entangles_uncoupled_sides():
    system = RandomSystem(1, 5, supports=[(1, 0), (4, 2), (2, 4, 3)])
    model = jd.Hamiltonian(system.lattice, system.model.drift, system.model.controls[:1])
    states = jd.evolve(
        model,
        system.start,
        jd.Pulse([0.7, -2.1], edges=[0.1, 0.37, 1.3]),
        times=[1.9, 0.2],
        digits=70,
    )
    assert np.all(jd.schmidt(states, 2).values[:, 1] < 1e-70)


@pytest.mark.slow
def test_complex_qutrits_against_mpmath_with_derivatives():
    system = RandomSystem(2, 2, 3, supports=[(0,), (1,)])
    coupling, vector = system.pieces[2][0][0], np.kron([1, 0.5j, 0.25], [0.5, 1, -0.25j])

    def smallest(strength):
        model = jd.Hamiltonian(
            system.lattice, system.model.drift + jd.terms(coupling, [(1, 0)], 1e-20 * strength)
        )
        half = jd.evolve(model, jd.State(system.lattice, vector), 0.5, digits=40)
        return jd.schmidt(jd.evolve(model, half, 0.5), 1).log_tail(2)

    def reference(strength):
        h = sum(
            mpmath.matrix(embed(op, s, 2, 3)) for op, s in system.pieces[0][:1]
        ) + mpmath.matrix(embed(*system.pieces[0][1], 2, 3))
        h += strength * mpmath.mpf(1e-20) * mpmath.matrix(embed(coupling, (1, 0), 2, 3))
        state = mpmath.expm(-1j * h) * mpmath.matrix(vector)
        return mpmath.log(
            min(
                mpmath.svd_c(
                    mpmath.matrix(np.reshape(state.tolist(), (3, 3)).tolist()), compute_uv=False
                )
            )
        )

    with mpmath.workdps(80):
        step = mpmath.mpf("1e-15")
        expected = (
            float(reference(1)),
            float((reference(1 + step) - reference(1 - step)) / (2 * step)),
        )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(smallest)))(jnp.array([1.0, 2.0]))
    assert np.allclose((values[0], slopes[0]), expected, rtol=1e-9)
    assert np.allclose(jax.jit(lambda x: jax.jvp(smallest, (x,), (1.0,)))(1.0), expected, rtol=1e-9)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.eval_shape(jax.hessian(smallest), 1.0)


@pytest.mark.slow
def test_polynomial_drive_at_extended_precision():
    pair = jd.Lattice((4,))
    model = jd.Hamiltonian(pair, None, [jd.terms("XX", [(1, 2), (0, 3)], [1.0, 1e-25])])
    drive = jd.Polynomial([0.5, 0.25, 0.375], duration=1.0)
    values = jd.schmidt(jd.evolve(model, jd.product_state(pair, "0"), drive, digits=35), 2).values
    area = 0.5 - 0.375 / 3
    assert np.allclose(
        values,
        np.outer([1, 1e-25 * area], [np.cos(area), np.sin(area)]).ravel(),
        rtol=1e-10,
        atol=0,
    )


def test_kernel_and_jax_series_agree():
    system = RandomSystem(3, 6)
    layout, tables = operator_of(system.model)
    states, adjoints = (
        fixed.from_float(complex_normal(system.rng, 2, 64) / 16, 7) for _ in range(2)
    )
    args = (
        fixed.from_float(tables[0] / 32, 7),
        *extended_series._terms(fixed.from_float(0.3, 7), 0.3),
        states,
    )
    ours = (native.series(layout, *args), *native.series_pull_back(layout, *args, adjoints))
    theirs = jax.jit(
        lambda: (
            extended_series._sum(layout, *args),
            *extended_series._pull_back(layout, *args, adjoints),
        )
    )()
    for a, b in zip(ours, theirs, strict=True):
        assert np.abs(fixed.to_float(fixed.carry(a - b))).max() < 1e4 * fixed.unit(7)
