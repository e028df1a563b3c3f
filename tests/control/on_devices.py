"""Run by test_devices.py on several devices: compares them with plain single-device calls."""

import re
import sys

import jax
import numpy as np

import jaxdyn as jd
from tests.systems import RandomSystem, standard

assert jax.device_count() == 4
system = RandomSystem(0, 8, supports=[(1, 0), (7, 0), (4, 3), (2, 1)])
batch = system.rng.normal(size=(7, 3, 2))


def entropy(amplitudes, start=system.start):
    return jd.schmidt(jd.evolve(system.model, start, jd.Pulse(amplitudes, 1.0)), 4).renyi(2.0)


values, slopes = jd.batched(jax.value_and_grad(entropy), chunk=1)(batch)
single = jax.jit(jax.value_and_grad(entropy))
assert np.allclose(values, [single(x)[0] for x in batch], atol=1e-13)
assert np.allclose(slopes, [single(x)[1] for x in batch], atol=1e-13)

pulse = jd.Pulse(batch[0], 1.0)
vector = jd.evolve(system.model, jd.sharded(system.start), pulse).vector
assert [shard.data.shape for shard in vector.addressable_shards] == [(64,)] * 4
# Only tables and factors may be gathered, and at 16 sites those are far smaller than a shard.
large = jd.Hamiltonian(jd.Lattice((16,)), system.model.drift, system.model.controls)
program = jax.jit(jd.evolve).lower(large, jd.sharded(jd.product_state(large.lattice, "+")), pulse)
gathered = re.findall(r"c128\[([\d,]+)\]\S* all-gather", program.compile().as_text())
assert all(np.prod([int(n) for n in shape.split(",")]) <= 1024 for shape in gathered), gathered
assert np.allclose(vector, system.unitary(pulse) @ system.vector, atol=1e-12)
assert np.allclose(
    jax.jit(jax.grad(lambda x: entropy(x, jd.sharded(system.start))))(batch[0]),
    slopes[0],
    atol=1e-11,
)

# Neither the largest values nor their gradient gather the state, wherever the cut is.
large, wide = standard(16)[0], jd.product_state(large.lattice, system.factors * 2)
for cut in (8, 1, 15, [0, 3, 4, 9, 12, 13]) if "count" in sys.argv else ():

    def tail(x, start=None, cut=cut):
        state = jd.evolve(large, start or jd.sharded(wide), jd.Pulse(x[:, 0], 0.2))
        spectrum = jd.schmidt(state, cut, count=None if start else 2)
        return spectrum.log_tail(1) + spectrum.values[0]

    program = jax.jit(jax.value_and_grad(tail)).lower(batch[0]).compile()
    gathered = re.findall(r"c128\[([\d,]+)\]\S* all-gather", program.as_text())
    assert all(np.prod([int(n) for n in x.split(",")]) < 2**14 for x in gathered), (cut, gathered)
    expected = jax.value_and_grad(tail)(batch[0], wide)
    assert all(
        np.allclose(*pair, 0, 1e-9) for pair in zip(program(batch[0]), expected, strict=True)
    )
