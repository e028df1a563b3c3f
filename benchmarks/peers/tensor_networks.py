"""TeNPy on a sweep of Rydberg atoms, and on a ground state."""

import numpy as np

from benchmarks.rydberg_sweep import ATOMS, BLOCKADE, DURATION, TIMES, controls

# Couplings beyond this many sites change the entropy by under 1e-4.
_RANGE = 5


def _rydberg_operator(sites, rabi, detuning):
    """Written out, since TeNPy's models take longer to build one than to use it."""
    from tenpy.linalg import np_conserved
    from tenpy.networks.mpo import MPO

    one, excited, flip = np.eye(2), np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    grid = np.zeros((_RANGE + 2, _RANGE + 2, 2, 2))
    grid[0, 0] = grid[-1, -1] = one
    grid[0, 1], grid[0, -1] = excited, rabi / 2 * flip - detuning * excited
    for r in range(1, _RANGE + 1):
        grid[r, -1] = BLOCKADE / r**6 * excited
        if r < _RANGE:
            grid[r, r + 1] = one
    legs = [np_conserved.LegCharge.from_trivial(_RANGE + 2), sites[0].leg]
    core = np_conserved.Array.from_ndarray(
        grid, [x for leg in legs for x in (leg, leg.conj())], labels=["wL", "wR", "p", "p*"]
    )
    return MPO(sites, [core] * ATOMS, "finite", 0, -1, _RANGE, mps_unit_cell_width=ATOMS)


def rydberg_entropies(route, steps, bond):
    """The entropy of the middle cut at each time, after so many steps in all.

    Each pair of steps follows the drive to fourth order, by the same Magnus rule as ours. The route
    "TDVP" has two sites until the bond is full, and then one. The other is the MPO W^II.
    """
    from tenpy.algorithms import mpo_evolution, tdvp
    from tenpy.models.lattice import Chain
    from tenpy.models.model import MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    lattice = Chain(ATOMS, SpinHalfSite(None, sort_charge=False))
    sites, dt, entropies = lattice.mps_sites(), DURATION / steps, []
    state = MPS.from_product_state(sites, [0] * ATOMS, dtype=complex, unit_cell_width=ATOMS)
    for step in range(steps):
        model = MPOModel(
            lattice, _rydberg_operator(sites, *controls((step + 0.5 + (-1) ** (step + 1) / 6) * dt))
        )
        options = {"dt": dt, "N_steps": 1}
        options["trunc_params"] = {"chi_max": bond, "svd_min": 1e-6}
        if route == "TDVP":
            is_full = min(state.chi[6:-6]) >= bond
            engine = tdvp.SingleSiteTDVPEngine if is_full else tdvp.TwoSiteTDVPEngine
            options["lanczos_params"] = {"P_tol": 1e-10}
        else:
            engine = mpo_evolution.ExpMPOEvolution
            options |= {"approximation": "II", "order": 2, "compression_method": "zip_up"}
            options |= {"m_temp": 2, "trunc_weight": 0.5}
        engine(state, model, options).run()
        if np.isclose(TIMES, (step + 1) * dt).any():
            entropies.append(state.entanglement_entropy(bonds=[ATOMS // 2])[0])
    return np.array(entropies)


def ground_energy(kind, sites, bond):
    """Two-site DMRG with the model's symmetry: Sz for spin 1, and parity for the Ising chain."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.spins import SpinChain
    from tenpy.models.tf_ising import TFIChain
    from tenpy.networks.mps import MPS

    shape = {"L": sites, "bc_MPS": "finite"}
    if kind == "ising":
        model, levels = TFIChain({**shape, "conserve": "parity"}), ["up"] * sites
    else:
        model = SpinChain({**shape, "S": 1, "conserve": "Sz"})
        levels = ["up", "down"] * (sites // 2)
    state = MPS.from_product_state(model.lat.mps_sites(), levels, unit_cell_width=sites)
    options = {"trunc_params": {"chi_max": bond, "svd_min": 1e-10}, "max_E_err": 1e-10}
    options |= {"max_S_err": 1.0, "max_trunc_err": None, "combine": True, "mixer": False}
    TwoSiteDMRGEngine(state, model, options).run()
    return model.H_MPO.expectation_value(state)
