"""Run by test_devices.py: an evolution and its gradient on two devices, against dense SciPy."""

import warnings

import jax
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import RandomSystem, central_difference

assert jax.device_count() == 2
system = RandomSystem(0, 4, supports=[(1, 0), (3, 0), (2, 1)])
start, amplitudes = jd.sharded(system.start), system.rng.normal(size=(2, 2))


def first(amplitudes):
    vector = jd.evolve(system.model, start, jd.Pulse(amplitudes, 0.83)).vector
    return vector[0].real, vector


def dense(amplitudes):
    return system.unitary(jd.Pulse(amplitudes, 0.83)) @ system.vector


slope, vector = jax.jit(jax.grad(first, has_aux=True))(amplitudes)
assert [shard.data.shape for shard in vector.addressable_shards] == [(8,)] * 2
np.testing.assert_allclose(vector, dense(amplitudes), atol=1e-12)
assert slope.sum() == pytest.approx(central_difference(dense, amplitudes, 1)[0].real, abs=1e-8)

chain = jd.models.mixed_field_ising(system.lattice)
for unsplit in (
    lambda: jd.evolve(jd.Lindbladian(chain, jd.terms("-", [0])), start, 0.1),
    lambda: jd.evolve(chain, start, 0.1, bond=2),
    lambda: jd.first_order(chain, start, 0.1, cut=2),
):
    with pytest.raises(UserWarning, match="shard"), warnings.catch_warnings(action="error"):
        unsplit()
