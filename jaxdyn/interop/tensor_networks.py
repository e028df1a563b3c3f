"""MPOs for quimb and TeNPy, and MPSs for quimb."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from jaxdyn.interop.optional import library
from jaxdyn.model.lattice import compact
from jaxdyn.precision.linalg import host_svd
from jaxdyn.tensors import trains
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.operator import MPO


def to_quimb(operator: MPO | MPS) -> object:
    """A `MatrixProductOperator`, whose `apply` acts on a quimb MPS; or such an MPS.

    Args:
        operator: An `MPO`, or one `MPS`.

    Returns:
        quimb's `MatrixProductOperator` or, for a pure state, its `MatrixProductState`.

    >>> to_quimb(jd.MPO(jd.Lattice((3,)), [np.eye(2).reshape(1, 2, 2, 1)] * 3)).L
    3
    """
    if not isinstance(operator, MPO | MPS) or (isinstance(operator, MPS) and operator.error.ndim):
        raise TypeError(
            "to_quimb takes an MPO or one MPS. From a stack pick one, as in states[-1]."
        )
    quimb, arrays = library("quimb.tensor", "quimb"), [np.array(x) for x in operator.tensors]
    if isinstance(operator, MPS) and operator.is_mixed:
        # A site's index is ket + d · bra.
        dims = operator.lattice.dims
        arrays = [
            x.reshape(len(x), d, d, -1).swapaxes(1, 2) for x, d in zip(arrays, dims, strict=True)
        ]
    is_pure = arrays[0].ndim == 3
    arrays = [np.moveaxis(x, -1, 1) for x in arrays]
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    if is_pure:
        return quimb.MatrixProductState(arrays, shape="lrp")
    return quimb.MatrixProductOperator(arrays, shape="lrud")


def to_tenpy(operator: MPO, sites: Sequence[Any]) -> object:
    """A TeNPy `MPO` on `sites`, such as `psi.sites`, whose `apply` acts on that MPS.

    Index k is the k-th state of a site before TeNPy sorts them by charge: 0 is up for a
    `SpinHalfSite`, and the lowest state for a `SpinSite`. If the sites conserve a charge, the
    operator must too.

    Args:
        operator: An `MPO`.
        sites: One TeNPy site for each of its own.

    Returns:
        TeNPy's `MPO`.

    >>> from tenpy.networks.site import SpinHalfSite
    >>> one = jd.MPO(jd.Lattice((3,)), [np.eye(2).reshape(1, 2, 2, 1)] * 3)
    >>> to_tenpy(one, [SpinHalfSite(None)] * 3).L
    3
    """
    if not isinstance(operator, MPO):
        raise TypeError(
            f"to_tenpy takes an MPO, got {type(operator).__name__}. For an MPS use to_quimb."
        )
    npc = library("tenpy.linalg.np_conserved", "physics-tenpy")
    dims = [x.shape[1] for x in operator.tensors]
    if [site.dim for site in sites] != dims:
        raise ValueError(f"Give {len(dims)} sites of dimension {compact(dims)}.")
    info = sites[0].leg.chinfo
    ordered = [
        np.asarray(x)[:, s.perm][:, :, s.perm] for x, s in zip(operator.tensors, sites, strict=True)
    ]
    train, bonds = trains.centred(trains.as_train(ordered), 0), [info.make_valid()[None]]
    for i, site in enumerate(sites):
        # Splitting the rows by the charge they carry gives each bond a basis of definite charges.
        own, matrix = site.leg.to_qflat() * site.leg.qconj, train[i].reshape(-1, train[i].shape[2])
        carried = info.make_valid(
            (bonds[-1][:, None, None] + own[:, None] - own).reshape(len(matrix), -1)
        )
        if i == len(sites) - 1:
            stray = carried.any(axis=1)
            allowed = operator.error_bound + 1e-10 * np.linalg.norm(matrix)
            if np.linalg.norm(matrix[stray]) > allowed:
                raise ValueError(
                    "The operator does not conserve the charge of these sites. Use conserve=None."
                )
            train[i] = (matrix * ~stray[:, None]).reshape(train[i].shape)
            bonds.append(bonds[0])
            break
        blocks, order, charges = [], [], []
        for charge in sorted(set(map(tuple, carried)), key=lambda q: q[::-1]):
            rows = np.flatnonzero((carried == charge).all(axis=1))
            u, values, _ = host_svd(matrix[rows])
            blocks.append(u[:, values > 1e-14 * np.linalg.norm(matrix)])
            order += list(rows)
            charges += [charge] * blocks[-1].shape[1]
        basis = scipy.linalg.block_diag(*blocks)[np.argsort(order)]
        train[i + 1] = np.tensordot(basis.conj().T @ matrix, train[i + 1], 1)
        train[i] = basis.reshape(*train[i].shape[:2], -1)
        bonds.append(np.array(charges, int).reshape(len(charges), -1))
    legs = [npc.LegCharge.from_qflat(info, charges).bunch()[1] for charges in bonds]
    arrays = [
        npc.Array.from_ndarray(
            x,
            [left, s.leg, s.leg.conj(), right.conj()],
            complex,
            cutoff=0.0,
            labels=["wL", "p", "p*", "wR"],
        )
        for x, s, left, right in zip(trains.as_operator(train), sites, legs, legs[1:], strict=False)
    ]
    ends = [0] + [None] * (len(sites) - 1) + [0]
    kind = library("tenpy.networks.mpo", "physics-tenpy").MPO
    # TeNPy asks for the width from version 1.1 on.
    has_width = "mps_unit_cell_width" in inspect.signature(kind.__init__).parameters
    width = {"mps_unit_cell_width": len(sites)} if has_width else {}
    return kind(sites, arrays, "finite", ends, ends, **width)
