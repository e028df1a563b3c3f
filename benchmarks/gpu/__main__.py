"""`make gpu-check`: compiles the hot paths for an A100, prints counts, and asserts budgets."""

import concurrent.futures
import math
import os
import sys
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxdyn as jd  # noqa: E402
from benchmarks.gpu import program  # noqa: E402

failures = []


def require(name, holds, budget):
    if not holds:
        failures.append(f"{name}: {budget}")


def evolved(sites, drive, *, loss=0.0, each=False, start=lambda x: x, **options):
    chain = jd.Lattice((sites,))
    model = jd.models.mixed_field_ising(chain)
    if each:
        model = jd.Hamiltonian(chain, model.drift, [jd.terms("X", [i]) for i in range(sites)])
    if loss:
        model = jd.Lindbladian(model, jd.terms("-", chain.sites, loss))
    return jd.evolve(model, start(jd.product_state(chain, "+")), drive, **options)


def field(sites, kind=jd.Pulse, **options):
    def function(x):
        return jd.expectation(evolved(sites, kind(x, 1.0), **options), jd.terms("Z", [0])).real

    return function


def state(sites, kind=jd.Pulse):
    return lambda x: evolved(sites, kind(x, 1.0)).vector


def in_sector(x, sites=28):
    chain = jd.Lattice((sites,))
    model = jd.Hamiltonian(chain, jd.models.xxz(chain).drift, [jd.terms("ZZ", chain.bonds)])
    return jd.evolve(model, jd.product_state(chain, "01" * (sites // 2)), jd.Pulse(x, 1.0))


def on_a_ring(x, sites=18):
    ring = jd.Lattice((sites,), periodic=True)
    return jd.evolve(
        jd.models.mixed_field_ising(ring), jd.product_state(ring, "+"), jd.Pulse(x, 1.0)
    )


def magnetisation(x):
    return jd.expectation(on_a_ring(x), jd.terms("Z", [0])).real


def imbalance(x):
    return jd.expectation(in_sector(x), jd.terms("Z", [0])).real


def wave(x, duration):
    return jd.Smooth(lambda t: x[0] * jnp.sin(x[1] * t), duration)


def tail(x):
    size = round(len(x) ** 0.5)
    vector = jd.State(jd.Lattice((2,), local_dim=size), x * (1 + 1j * x))
    return jd.schmidt(vector, 1).log_tail(8)


def evolution(name, function, shape, amplitudes, *, scratch=None, lean=True, most=(2, 8)):
    """One row. `lean` holds it to the budgets of launches, copies and passes as well as waits."""
    compiled = program.compiled(function, shape)
    memory = compiled.memory_analysis().temp_size_in_bytes / (16 * amplitudes)
    loops = [x for x in program.read(compiled, amplitudes).inner if x.total("applications")]
    forward, backward = loops[0], loops[1:]
    # The worst case is a loop that makes one turn: it is asked twice, to enter and to leave.
    waits = [sum(1 + len(loop.inner) for loop in top.walk()) for top in loops]
    if "digits" in name:
        # An application in limbs takes a launch for each limb. A series has two turns or more.
        limbs = jd.precision.fixed.limbs_for(30)
        between = min(x.counts["applications"] // limbs for t in loops for x in t.inner)
        require(name, 2 * between >= 8 * 4, "8 applications between waits")
    else:
        # The reverse pass of a pulse applies H to the state and to the adjoint in one launch.
        counts = [
            x.total("applications") + x.total("second images") * ("Pulse" in name) for x in loops
        ]
        between = min(count // n for count, n in zip(counts, waits, strict=True))
        require(name, between >= 8, "8 applications between waits")
    launches = forward.total("launches") / forward.total("applications")
    passes = sum(x.total("passes") + x.total("copies") for x in backward)
    # A pulse has two sweeps of 6 terms, in a turn each. A Taylor piece has the forward one's.
    terms = 3 if "Pulse" in name else forward.total("applications")
    passes, back = passes / terms, sum(x.total("launches") for x in backward) / terms
    if lean:
        require(name, launches <= most[0], f"{most[0]} launches an application")
        require(name, not forward.total("copies"), "no copy in a series")
        require(name, passes <= most[1], f"{most[1]} passes a term backwards")
    require(name, scratch is None or memory <= scratch, f"scratch memory of {scratch} states")
    cells = (f"{launches:.1f}" * lean, f"{passes:.1f}, {back:.1f}" * (lean and bool(backward)))
    return f"| {name} | {between} | {cells[0]} | {cells[1]} | {memory:.1f} |"


def spectra(name, size):
    compiled = program.compiled(jax.vmap(jax.value_and_grad(tail)), (16, size**2))
    calls = program.read(compiled, 16 * size**2).total("solver calls")
    require(name, not calls, "no solver call for each member")
    return f"{name}: {calls} solver calls"


def on_a_chain(model, x, bond):
    start = jd.product_state(model.lattice, "0")
    state = jd.evolve(model, start, jd.Pulse(x, 1.0), bond=bond)
    return jd.expectation(state, jd.terms("Z", [0])).real


def by_gates(x, sites):
    return on_a_chain(jd.models.mixed_field_ising(jd.Lattice((sites,))), x[:, 0], 32)


def by_tdvp(x, sites):
    return on_a_chain(jd.models.rydberg(jd.Lattice((sites,))), x, 32)


def with_loss(x, sites):
    closed = jd.models.rydberg(jd.Lattice((sites,)))
    return on_a_chain(jd.Lindbladian(closed, jd.terms("+", range(sites), 0.3)), x, 32)


def by_dmrg(x, sites):
    model = jd.models.xxz(jd.Lattice((sites,)), anisotropy=x[0, 0])
    return jd.expectation(jd.ground_state(model, bond=32, sector=sites // 2), model).real


def chain(name, function, d, most, sites=40):
    """Scratch memory of the gradient of a batch of two, in chains of bond 32."""
    each = jax.value_and_grad(lambda x: function(x, sites))
    compiled = program.compiled(jax.vmap(each), (2, 4, 2))
    memory = compiled.memory_analysis().temp_size_in_bytes / (2 * 16 * sites * d * 32**2)
    require(name, memory <= most, f"scratch memory of {most} chains")
    return f"{name}: scratch memory of {memory:.0f} chains"


def sharded(sites, devices):
    share = 16 * 2**sites // devices

    def function(x):
        with mock.patch("jaxdyn.states.sharding.device_mesh", lambda: program.mesh(devices)):
            return evolved(sites, jd.Pulse(x, 1.0), start=jd.sharded)

    rows = []
    for name, measure in (
        ("State", lambda x: function(x).vector),
        ("State and 64 Schmidt values", lambda x: jd.schmidt(function(x), 16, count=64).values),
    ):
        compiled = program.compiled(measure, (64,), devices)
        use, top = compiled.memory_analysis(), program.read(compiled, share // 16)
        memory, series = use.temp_size_in_bytes + use.output_size_in_bytes, top.inner[0]
        require(name, memory < program.MEMORY, "fits the device")
        require(name, max(x.largest_transfer for x in top.walk()) <= share, "gathers no state")
        traffic = f"{series.counts['bytes'] / 9 / 2**30:.3g} GiB for one H·ψ"
        if len(top.inner) > 1:
            traffic = f"{top.inner[1].total('bytes') / 2**20:.3g} MiB for one round of products"
        rows.append(f"| {name} | {memory / 2**30:.3g} GiB | {traffic} |")
    return "\n".join(rows)


grad, vmap, series = jax.grad, jax.vmap, jd.Polynomial
# In a sector the sum over hops is a launch of its own.
SECTOR = {"most": (3, 12)}
# The orbits of a ring of 18, which have the budgets of a sector.
ORBITS = 7685
EVOLUTIONS = [
    ("Pulse, 26 sites", state(26), (64,), 2**26, {"scratch": 4}),
    ("Pulse, gradient, 26 sites", grad(field(26)), (64,), 2**26, {"scratch": 8}),
    ("Pulse, gradient, 20 controls", grad(field(20, each=True)), (8, 20), 2**20, {"scratch": 8}),
    ("Pulse, 1,024 × 12 sites", vmap(state(12)), (1024, 64), 2**22, {"scratch": 4}),
    ("Pulse, gradient, 32 × 12 sites", vmap(grad(field(12))), (32, 64), 2**17, {"scratch": 8}),
    (
        "Pulse, 28 sites at one charge",
        in_sector,
        (64,),
        math.comb(28, 14),
        {"scratch": 5, **SECTOR},
    ),
    (
        "Pulse, gradient, at one charge",
        grad(imbalance),
        (64,),
        math.comb(28, 14),
        {"scratch": 10, **SECTOR},
    ),
    (
        "Pulse, 32 × 16 sites at one charge",
        vmap(lambda x: in_sector(x, 16)),
        (32, 64),
        32 * 12870,
        {"scratch": 4},
    ),
    ("Pulse, 32 × a ring of 18", vmap(on_a_ring), (32, 64), 32 * ORBITS, {"scratch": 5, **SECTOR}),
    (
        "Pulse, gradient, 32 × a ring of 18",
        vmap(grad(magnetisation)),
        (32, 64),
        32 * ORBITS,
        {"scratch": 10, **SECTOR},
    ),
    ("Smooth, 16 sites", state(16, wave), (2,), 2**16, {}),
    ("Degree 8, gradient, 14 sites", grad(field(14, series)), (9,), 2**14, {}),
    ("Degree 3, gradient, 32 × 10 sites", vmap(grad(field(10, series))), (32, 4), 2**15, {}),
    ("Loss, gradient, 4 × 6 sites", vmap(grad(field(6, loss=0.3))), (4, 8), 2**14, {"lean": False}),
    ("30 digits, gradient, 8 sites", grad(field(8, digits=30)), (8,), 2**8, {"lean": False}),
]
CHAINS = [
    ("MPS by gates", by_gates, 2, 150),
    ("MPS by TDVP", by_tdvp, 2, 230),
    ("MPS with loss", with_loss, 4, 230),
    ("MPS by DMRG", by_dmrg, 2, 30),
]


def main():
    with (
        mock.patch("jaxdyn.support.checks.device_memory", lambda: program.MEMORY),
        concurrent.futures.ThreadPoolExecutor(2) as pool,
    ):
        split = pool.submit(sharded, 32, 16)
        rows = [pool.submit(evolution, *case[:4], **case[4]) for case in EVOLUTIONS]
        rows += [pool.submit(spectra, f"Spectra of {n} × {n}, gradient", n) for n in (24, 256)]
        rows += [pool.submit(chain, *case) for case in CHAINS]
        print("| Path | Applications a wait | Launches for each | Backwards | Scratch |")
        for row in [*rows, split]:
            print(row.result(), flush=True)
    print("\n".join(f"Over budget. {x}" for x in failures) or "All budgets are met.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
