"""What the jobs ask of a spectrum, and the precision that the questions need."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdyn._checks import require_memory
from jaxdyn._machine import device_memory
from jaxdyn.app.config import Digits, Method, Probe
from jaxdyn.app.problem import Problem
from jaxdyn.app.run import say
from jaxdyn.control.batch import largest_chunk
from jaxdyn.drives.drive import Drive
from jaxdyn.dynamics.choose_sector import choose_sector
from jaxdyn.dynamics.evolve import evolve
from jaxdyn.dynamics.expectation import leaves_means_open
from jaxdyn.dynamics.first_order import first_order
from jaxdyn.dynamics.propagator import propagator, rows_of
from jaxdyn.lightcone.cuts import at_cut
from jaxdyn.lightcone.windows import Cone
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.sectors import Sector
from jaxdyn.mps.frames import bonds_of
from jaxdyn.precision.fixed import MAX_DIGITS, limbs_for
from jaxdyn.spectra.schmidt import schmidt
from jaxdyn.spectra.spectrum import Spectrum

# An answer is resolved when the floor is under this share of its tail or its ε, or could change its
# entropy by no more than this. The floor is a worst case, some hundred times the usual error.
MARGIN, ENTROPY_MARGIN = 1e-3, 1e-5
_LADDER = (36, 60, 100, MAX_DIGITS)
_MOST_WITH_DIGITS = 2**22


@dataclasses.dataclass(frozen=True)
class Questions:
    """Log tails at some ranks, Rényi entropies of some orders, and soft ranks at some errors."""

    rank: Sequence[int]
    alpha: Sequence[float]
    epsilon: Sequence[float]
    width: float

    @staticmethod
    def of(section: Any) -> "Questions":
        """The questions in a section of the config."""
        given = (getattr(section, key) for key in ("rank", "alpha", "epsilon"))
        lists: list[Any] = [[] if x is None else np.atleast_1d(x).tolist() for x in given]
        return Questions(lists[0], lists[1], lists[2], section.width)

    @property
    def labels(self) -> list[str]:
        """A name for each answer."""
        kinds = (("log_tail", self.rank), ("renyi", self.alpha), ("soft_rank", self.epsilon))
        return [f"{name}({x:g})" for name, values in kinds for x in values]

    def each(self) -> list["Questions"]:
        """The questions one at a time."""
        none = Questions([], [], [], self.width)
        keys = ("rank", "alpha", "epsilon")
        return [dataclasses.replace(none, **{key: [x]}) for key in keys for x in getattr(self, key)]  # type: ignore[arg-type]

    def answers(self, spectrum: Spectrum) -> Float[Array, " answers"]:
        """The answers, in the order of `labels`."""
        soft = functools.partial(spectrum.soft_rank, width=self.width)
        kinds = ((spectrum.log_tail, self.rank), (spectrum.renyi, self.alpha), (soft, self.epsilon))
        return jnp.concatenate([jnp.zeros(0), *(f(np.array(x)) for f, x in kinds if len(x))])

    def resolved(self, spectrum: Spectrum) -> Bool[Array, " answers"]:
        """Which answers stand well clear of the floor."""
        lower, upper = spectrum.renyi_bounds(np.array(self.alpha, float))
        ranks = np.array(self.rank, int)
        tails = jnp.where(spectrum._exhausts(ranks), np.inf, spectrum.tail(ranks))
        deep = [MARGIN * depth > spectrum.floor for depth in (tails, np.array(self.epsilon))]
        return jnp.concatenate([deep[0], upper - lower < ENTROPY_MARGIN, deep[1]])


@dataclasses.dataclass(frozen=True)
class Route:
    """How states are held. A window that is not `certified` is taken for the whole lattice."""

    method: Method = "exact"
    window: int | None = None
    certified: bool = True
    bond: int | None = None
    tolerance: float | None = None


@dataclasses.dataclass(frozen=True)
class Meter:
    """The way from a drive to a spectrum, and the choice of digits along it."""

    problem: Problem
    probe: Probe
    setting: Digits
    questions: Questions
    route: Route

    @staticmethod
    def of(problem: Problem, section: Any, route: Route | None = None) -> "Meter":
        """The meter for a section of the config. It checks all that it can before any work."""
        meter = Meter(
            problem, section.probe, section.digits, Questions.of(section), route or Route()
        )
        if isinstance(meter.setting, int) and not meter._extensible:
            raise ValueError(
                'digits needs a pure state: no jumps, no MPS, and a probe other than "propagator".'
            )
        if meter.route.method != "lightcone" or meter.route.window:
            _ = meter.n_values
        return meter

    @functools.cached_property
    def n_values(self) -> int:
        """The number of Schmidt values. Finding it traces, and so checks, the whole way."""
        return jax.eval_shape(lambda: self.spectrum(1.0, self.first_digits)).values.size

    @property
    def _extensible(self) -> bool:
        pure = self.probe != "propagator" and isinstance(self.problem.model, Hamiltonian)
        return pure and self.route.method != "mps"

    @property
    def _raises_digits(self) -> bool:
        """More digits need the whole space, and do nothing for the error of a ground state."""
        if self.setting != "auto" or not self._extensible or self.problem.start().error_is_estimate:
            return False
        return self.sector is None or self.problem.model.lattice.dim <= _MOST_WITH_DIGITS

    @property
    def first_digits(self) -> int | None:
        """The digits to try first; None is double precision."""
        if isinstance(self.setting, int):
            return self.setting
        finest = min(self.questions.epsilon, default=1)
        if finest * MARGIN > 1e-14 or not self._raises_digits:
            return None
        return min(math.ceil(-math.log10(finest) - math.log10(MARGIN)), MAX_DIGITS)

    def spectrum(
        self, drive: Drive | float, digits: int | None, model: Model | None = None
    ) -> Spectrum:
        """The spectrum that the config asks about."""
        model, cut = model or self.problem.model, self.problem.brief_cut
        if self.route.method == "lightcone":
            return self._in_window(model, drive, digits)
        if self.probe == "propagator":
            return schmidt(propagator(model, drive), cut)
        if self.probe == "first_order":
            if not isinstance(model, Hamiltonian):
                raise ValueError('probe = "first_order" needs a model without jumps.')
            return schmidt(
                first_order(model, self.problem.start(), drive, cut=cut, digits=digits), cut
            )
        return schmidt(self.state(drive, digits, model), cut)

    def state(
        self, drive: Any, digits: int | None, model: Model | None = None, times: Any = None
    ) -> Any:
        """The whole state, exactly or as an MPS."""
        options: Any = {"bond": self.route.bond, "tolerance": self.route.tolerance, "times": times}
        return evolve(
            model or self.problem.model, self.problem.start(), drive, digits=digits, **options
        )

    @property
    def is_mixed(self) -> bool:
        """Whether the spectrum is the operator entanglement of a density matrix."""
        return self.probe == "state" and not isinstance(self.problem.model, Hamiltonian)

    @property
    def symbols(self) -> list[str]:
        """A name for each answer, in TeX."""
        q, kind = self.questions, r"^{\mathrm{op}}" * (self.is_mixed or self.probe == "propagator")
        return [
            *(rf"\ln \epsilon{kind}_{{{x}}}" for x in q.rank),
            *(f"E{kind}_{{{x:g}}}".replace("inf", r"\infty") for x in q.alpha),
            *(rf"\tilde D{kind}_{{{_in_tex(x)}}}" for x in q.epsilon),
        ]

    @property
    def summary(self) -> dict[str, Any]:
        """What a job's summary says of the way to its spectra."""
        route = {key: getattr(self.route, key) for key in ("method", "window", "bond")}
        route["charge"] = self.sector and self.sector.charge
        route["error_is_estimate"] = (
            self.probe != "propagator" and self.problem.start().error_is_estimate
        )
        return route | {"operator_entanglement": self.is_mixed or self.probe == "propagator"}

    def _in_window(self, model: Any, drive: Any, digits: int | None) -> Spectrum:
        start, cut = self.problem.start() if self.probe == "state" else None, self.problem.brief_cut
        return at_cut(model, start, drive, cut, self.route.window, digits, self.route.certified)

    def more_digits(self, digits: int | None, resolved: np.ndarray) -> int | None:
        """The next precision to try, after saying so, or `digits` if there is no call for one."""
        if not self._raises_digits or resolved.all():
            return digits
        more = next((n for n in _LADDER if n > (digits or 0) + 5), digits)
        if more != digits:
            label = self.questions.labels[resolved.reshape(-1, resolved.shape[-1]).all(0).argmin()]
            now = "double precision" if digits is None else f"digits = {digits}"
            say(f"{label} is not resolved at {now}. Raising the precision to digits = {more}.")
        return more

    @functools.cached_property
    def _compiled(self) -> Callable[..., tuple[Spectrum, Array, Array]]:
        def read(drive: Drive, digits: int | None) -> tuple[Spectrum, Array, Array]:
            spectrum = self.spectrum(drive, digits)
            return spectrum, self.questions.answers(spectrum), self.questions.resolved(spectrum)

        return jax.jit(read, static_argnums=1)

    def read(self, drive: Drive, digits: int | None) -> tuple[Spectrum, np.ndarray, np.ndarray]:
        """The spectrum of `drive` at one precision, its answers, and which are resolved."""
        spectrum, answers, resolved = self._compiled(drive, digits)
        check_finite(spectrum.floor)
        return spectrum, np.asarray(answers), np.asarray(resolved)

    def settle(
        self, drive: Drive, digits: int | None, rungs: int = len(_LADDER)
    ) -> tuple[int | None, Spectrum, np.ndarray, np.ndarray]:
        """The precision that `drive` needs, from `digits` up; its spectrum, answers and flags."""
        while True:
            spectrum, answers, resolved = self.read(drive, digits)
            more = self.more_digits(digits, resolved) if rungs else digits
            if more == digits:
                return digits, spectrum, answers, resolved
            digits, rungs = more, rungs - 1

    @functools.cached_property
    def sector(self) -> Sector | None:
        """That in which the exact state is held in double precision, if there is one."""
        model = self.problem.model
        if (self.route.method, self.probe) != ("exact", "state") or self.is_mixed:
            return None
        return choose_sector(cast(Hamiltonian, model), self.problem.start(), "auto")

    @functools.cached_property
    def state_bytes(self) -> int:
        """The size of one whole state or window."""
        lattice, route, power = (
            self.problem.model.lattice,
            self.route,
            1 + (self.probe == "propagator"),
        )
        if route.bond is not None:
            return (
                48 * lattice.size * max(lattice.dims) * max(bonds_of(lattice.dims, route.bond)) ** 2
            )
        if route.window is None:
            return 16 * rows_of(self.problem.model) ** power
        place = Cone.of(self.problem.model).geometry.at_cut(self.problem.brief_cut, lattice)  # type: ignore[arg-type]
        return 16 * math.prod(np.take(lattice.dims, place.order[: route.window]).tolist()) ** power

    def bytes_at(self, digits: int | None) -> int:
        """The size of one state. Only double precision keeps to a sector."""
        return 16 * self.sector.dim if digits is None and self.sector else self.state_bytes

    def require_gradient_memory(self, digits: int | None) -> None:
        """Refuse a gradient that cannot fit, even for one drive at a time."""
        size = self.bytes_at(digits) * (40 if digits is None else 60 * limbs_for(digits))
        sites = self.route.window or self.problem.model.lattice.size
        require_memory(size, f"A gradient on {sites} sites", "Use fewer sites or digits.")

    def chunk(self, digits: int | None, copies: int = 1) -> int:
        """How many drives fit on a device at a time, with their gradients."""
        each = self.bytes_at(digits) * copies * (64 if digits is None else 200 * limbs_for(digits))
        fits = np.clip(device_memory() // (4 * each), 1, max(largest_chunk(), 64))
        return self.problem.config.run.chunk or int(fits)

    def announce(self, digits: int | None, resolved: np.ndarray) -> list[str]:
        """Say which precision was used, and warn of the answers that it leaves open."""
        if self.is_mixed and self.questions.labels:
            say(
                "The state is a density matrix, so its spectrum and measures are those of operator "
                "entanglement, not of a subsystem."
            )
        if digits is not None:
            say(f"Precision: digits = {digits}.")
        flags = np.ravel(np.atleast_2d(resolved).all(axis=0))
        unresolved = [x for x, fine in zip(self.questions.labels, flags, strict=False) if not fine]
        if unresolved:
            cures = {
                "lightcone": " A larger window lowers the floor.",
                "mps": " A larger bond or a smaller tolerance lowers the floor.",
            }
            say(
                f"Warning: {', '.join(unresolved)} could be changed by values at or beneath the "
                "floor, which may be exact zeros. An answer that rests on them is left empty."
                + cures.get(self.route.method, "")
            )
        return unresolved


def open_means(names: Sequence[str], error: np.ndarray) -> list[str]:
    """`names`, after a warning, if states with this error leave their means open."""
    if not names or not leaves_means_open(np.asarray(error)).any():
        return []
    say(
        f"Warning: the state's error is up to {np.nanmax(error):.2g}, so {', '.join(names)} may be "
        "off by twice that times its norm. A larger bond or a smaller tolerance lowers it."
    )
    return list(names)


def _in_tex(x: float) -> str:
    digits, _, power = f"{x:g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(power)}}}".removeprefix(r"1 \cdot ") if power else digits


def check_finite(floor: Any) -> None:
    """Raise unless at least one evolution gave a result."""
    if not np.isfinite(floor).any():
        raise ValueError(
            "The evolution gave no finite result: ∫‖H‖dt of one interval is near 1e9 or "
            "more. Check the units of the strengths, the amplitudes and the times."
        )
