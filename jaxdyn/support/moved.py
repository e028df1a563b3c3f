"""Where the modules of earlier releases are now. Their imports and their pickles keep working."""

import importlib
import pkgutil
import sys
import types

# Each old path, and the modules that now have its names. A package brings its modules along.
MOVED = {
    "_autodiff": "support.rules",
    "_checks": "support.checks",
    "_guards": "support.guards",
    "_jacobi": "precision.jacobi",
    "_linalg": "precision.linalg",
    "_loops": "support.loops",
    "_machine": "support.machine",
    "_native": "support.native",
    "_printing": "support.printing",
    "_signatures": "support.signatures",
    "app.measure": "methods.experiment",
    "app.routes": "methods.window_sizes",
    "app.top_level": "methods.top_level",
    "control.search": "control.optimize control.steps",
    "cutcount.twist": "cutcount.generating_function",
    "dynamics": "engine",
    "dynamics.choose": "engine.scheme",
    "dynamics.choose_sector": "methods.sectors",
    "dynamics.engine": "engine.advance",
    "dynamics.evolve": "methods.calls",
    "dynamics.expectation": "measures.expectation",
    "dynamics.first_order": "methods.calls",
    "dynamics.ground_state": "methods.calls",
    "dynamics.lowest": "engine.lowest",
    "dynamics.operator": "spaces",
    "dynamics.operator.conservation": "spaces.conservation",
    "dynamics.operator.layout": "spaces.layout",
    "dynamics.operator.plan": "spaces.kernel_plans",
    "dynamics.operator.sector": "spaces.sector_hops",
    "dynamics.operator.tables": "spaces.tables",
    "dynamics.probe": "engine.probe",
    "dynamics.propagator": "methods.calls engine.propagators",
    "dynamics.series": "engine.series",
    "dynamics.stepping": "engine.stepping",
    "lightcone.cuts": "methods.windowed",
    "lightcone.derivatives": "locality.derivatives",
    "lightcone.geometry": "locality.geometry",
    "lightcone.nodes": "locality.nodes",
    "lightcone.paths": "locality.paths",
    "lightcone.shells": "locality.shells",
    "lightcone.windows": "locality.cone",
    "model.blocks": "spaces.blocks",
    "model.operators": "states.matrices",
    "model.parity": "spaces.signs",
    "model.sectors": "spaces.sector",
    "model.stacks": "support.pytrees",
    "model.states": "states.state states.product states.sharding",
    "mpo.evolution": "tensors.evolution",
    "mpo.operator": "tensors.operator",
    "mpo.state": "tensors.mps",
    "mpo.trains": "tensors.trains",
    "mps": "tensors",
    "mps.costate": "tensors.costate",
    "mps.frames": "tensors.frames",
    "mps.guide": "tensors.guide",
    "mps.measures": "tensors.contractions",
    "mps.progress": "tensors.progress",
    "mps.staircase": "tensors.staircase",
    "mps.steps": "tensors.steps",
    "mps.stretches": "tensors.stretches",
    "spectra.by_charge": "spectra.block_diagonal",
    "spectra.fermions": "fermions",
    "spectra.majorana": "methods.majorana",
    "spectra.mixed": "measures.mixed measures.subsystems measures.fidelity",
    "spectra.schmidt": "measures.schmidt",
}
# The classes that pickles know under another name, in a module that still exists.
RENAMED = {
    "control.steps._Both": "control.steps.Both",
    "drives.families._BangBang": "drives.parametrised.BangBang",
    "drives.families._Fourier": "drives.parametrised.Fourier",
    "drives.families._Linear": "drives.parametrised.Linear",
    "drives.families._Piecewise": "drives.parametrised.Piecewise",
    "drives.families._Spline": "drives.parametrised.Spline",
}
_PACKAGES = ("dynamics.probe", "dynamics.series", "dynamics.stepping")


def serve_old_paths() -> None:
    """Make every old path importable, and an attribute of its package."""
    for old, new in RENAMED.items():
        path, _, name = f"jaxdyn.{old}".rpartition(".")
        setattr(importlib.import_module(path), name, pkgutil.resolve_name(f"jaxdyn.{new}"))
    for old, new in MOVED.items():
        _enter(f"jaxdyn.{old}", [importlib.import_module(f"jaxdyn.{x}") for x in new.split()])
    for old in _PACKAGES:
        package = sys.modules[f"jaxdyn.{MOVED[old]}"]
        for name, module in list(vars(package).items()):
            if isinstance(module, types.ModuleType):
                _enter(f"jaxdyn.{old}.{name}", [module])


def _enter(path: str, modules: list[types.ModuleType]) -> None:
    module, *others = modules
    # A module that was only renamed is served as itself. Any other gets the names of all its parts.
    if others or hasattr(module, "__path__"):
        module = types.ModuleType(path, f"Moved to {', '.join(x.__name__ for x in modules)}.")
        for part in modules:
            vars(module).update((k, x) for k, x in vars(part).items() if not k.startswith("__"))
        module.__path__ = []
    sys.modules[path] = module
    parent, _, name = path.rpartition(".")
    setattr(sys.modules[parent], name, module)
