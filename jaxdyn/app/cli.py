"""The command line."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Literal

import cyclopts
import jax
import threadpoolctl
from cyclopts import Parameter

from jaxdyn.app import termination
from jaxdyn.app.cache import keeping_programs
from jaxdyn.app.config import keys_of, read_config
from jaxdyn.app.idle_keys import idle_keys
from jaxdyn.app.problem import Problem
from jaxdyn.app.run import AlreadyFinished, Destination, environment, say
from jaxdyn.app.storage import write_files
from jaxdyn.support import machine

app = cyclopts.App(
    name="jaxdyn",
    help="Simulate and differentiate the entanglement that local quantum dynamics creates.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

Out = Annotated[Path, Parameter(help="The folder for the results.")]
Resume = Annotated[bool, Parameter(help="Go on from the folder's checkpoint, if it has one.")]
Overwrite = Annotated[bool, Parameter(help="Replace the results that the folder holds.")]
Distributed = Annotated[bool, Parameter(help="Join the other processes of a cluster job.")]

_JOBS = {
    "optimize": "Search for the drive with the best tail, entropy or soft rank.",
    "spectrum": "Schmidt spectra and entropies of one drive, or of a batch.",
    "gradient": "Rank proxies, and their derivatives in every pulse parameter.",
    "decompose": "The cut-count decomposition of the propagator.",
    "mpo": "The propagator or channel of a chain as an MPO, with an error bound.",
}


def _join_cluster() -> None:
    # JAX finds these by itself under Slurm, Open MPI and Kubernetes.
    count, index = (os.environ.get(f"JAXDYN_{name}") for name in ("PROCESSES", "PROCESS_ID"))
    # That service would take SIGTERM for itself, and wait for the job to ask about it.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(None, int(count) if count else None, int(index) if index else None)


def _device(kind: str) -> contextlib.AbstractContextManager[object]:
    if kind == "tpu" or (kind == "auto" and jax.default_backend() == "tpu"):
        raise ValueError(
            'run.device: a TPU has no float64, which jaxdyn needs. Set device = "cpu" or "gpu".'
        )
    if kind == "auto":
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend=kind)[0])
    except RuntimeError:
        raise ValueError(
            f'run.device is "{kind}", but JAX finds only {jax.default_backend()}. For a '
            'GPU install jaxdyn[cuda] or jaxdyn[cuda13]; otherwise set device = "auto".'
        ) from None


def _blas_within_quota() -> contextlib.AbstractContextManager[object]:
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    crowded = any(pool["num_threads"] > machine.cores() for pool in pools.info())
    return pools.limit(limits=machine.cores() if crowded else None)


def _job(name: str) -> Callable[..., None]:
    def command(
        config: Annotated[Path, Parameter(help="A TOML file; see `jaxdyn examples`.")],
        /,
        *,
        out: Out,
        resume: Resume = False,
        overwrite: Overwrite = False,
        distributed: Distributed = False,
    ) -> None:
        if distributed:
            _join_cluster()
        parsed = read_config(config)
        with _device(parsed.run.device):
            job = importlib.import_module(f"jaxdyn.app.jobs.{name}")
            problem = Problem.of(parsed, config.parent)
            for warning in idle_keys(parsed, name):
                say(warning)
            job.main(problem, Destination(out, resume, overwrite, parsed.run.figures))

    return command


for _name, _help in _JOBS.items():
    app.command(
        _job(_name),
        name=_name,
        help=f"{_help}\n\nIts config keys, with their defaults:\n\n{keys_of(_name)}",
    )


@app.command
def reproduce(
    name: Literal["amplification", "laws", "crossover", "compression"],
    /,
    *,
    out: Out,
    quick: Annotated[bool, Parameter(help="Run a small size, in a minute or so.")] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    sizes: Annotated[
        list[int] | None,
        Parameter(
            help="crossover: the sites a side under random drives. The later ones check the first.",
            consume_multiple=True,
        ),
    ] = None,
    ranks: Annotated[
        list[int] | None,
        Parameter(help="crossover: the ranks whose tails are optimised.", consume_multiple=True),
    ] = None,
    seeds: Annotated[
        int | None, Parameter(help="crossover, amplification: the random drives at each rate.")
    ] = None,
    redraw: Annotated[
        Path | None,
        Parameter(help="crossover, amplification: run nothing, and draw from this data.h5."),
    ] = None,
) -> None:
    """Run a study of the paper."""
    given = {"sizes": sizes, "ranks": ranks, "seeds": seeds, "redraw": redraw}
    options = {key: value for key, value in given.items() if value is not None}
    taken = {"crossover": set(given), "amplification": {"seeds", "redraw"}}.get(name, set())
    if other := sorted(set(options) - taken):
        raise ValueError(f"The study {name} takes no --{other[0]}. Leave it out.")
    if empty := [key for key, value in options.items() if value == []]:
        raise ValueError(f"--{empty[0]} needs one or more numbers.")
    study = importlib.import_module(f"jaxdyn.app.studies.{name}")
    if redraw is None:
        study.main(Destination(out, resume, overwrite), quick, **options)
    elif quick or resume or len(options) > 1:
        raise ValueError("--redraw takes its settings from the data. Give only --out beside it.")
    else:
        study.redraw(Destination(out, overwrite=overwrite), redraw)


@app.command
def examples(
    *, out: Annotated[Path | None, Parameter(help="Write them to this folder.")] = None
) -> None:
    """List the example configs, or write them to a folder."""
    # A wheel has its own copy of the checkout's folder.
    packed, in_checkout = Path(__file__).parent / "examples", Path(__file__).parents[2] / "configs"
    files = sorted((packed if any(packed.glob("*.toml")) else in_checkout).iterdir())
    if out is not None:
        if changed := [
            f.name
            for f in files
            if (out / f.name).exists() and (out / f.name).read_bytes() != f.read_bytes()
        ]:
            raise ValueError(
                f"{out} has its own {changed[0]}, which would be lost. Choose another folder."
            )
        out.mkdir(parents=True, exist_ok=True)
        write_files(out, {file.name: file.read_bytes() for file in files})
    for file in files:
        say(f"{file.name:26} {file.read_text('utf-8').splitlines()[0].removeprefix('# ')}")


@app.command
def info() -> None:
    """Show the versions, the devices and the kernel in use."""
    for part in environment().values():
        for key, value in part.items():
            say(f"{key:10} {value}")
    say(f"{'devices':10} {', '.join(map(str, jax.devices()))}")


@app.command
def check() -> int:
    """Test this device against stored references, and time it against the CPU."""
    with _device("auto"):
        return 0 if importlib.import_module("jaxdyn.app.check").main() else 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for a failed check, and 2 for bad input.

    Ctrl-C gives 130. On SIGTERM the process saves its progress and ends with 143.
    """
    try:
        with warnings.catch_warnings(), termination.ending_on_sigterm(), _blas_within_quota():
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=True)
            with keeping_programs():
                return command(*bound.args, **bound.kwargs) or 0
    except cyclopts.CycloptsError:
        return 2
    except AlreadyFinished as notice:
        say(str(notice))
    except (ValueError, TypeError, MemoryError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(termination.RESUME, file=sys.stderr)
        return 130
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        print(
            f"Error: the job needs more memory than the {machine.device_memory() / 2**30:.3g} GiB "
            "that this process can have. Use fewer sites or digits, or lower run.chunk.",
            file=sys.stderr,
        )
        return 2
    return 0
