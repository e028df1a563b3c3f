"""Long waits. They are announced on standard error, and shown as a bar on a terminal."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax

from jaxdyn.support.pytrees import Tree

# Anything that is expected to take longer than this says so.
LONG_SECONDS = 10

# Whether a bar is up already. What runs beneath it says nothing of its own.
_is_shown = contextvars.ContextVar("is_shown", default=False)


def in_words(seconds: float) -> str:
    """A length of time, roughly."""
    if seconds <= 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"


def announce(what: str, seconds: float) -> bool:
    """Say that `what` will take long, if it will. The result is whether it was said."""
    if not seconds > LONG_SECONDS or _is_shown.get() or jax.process_index() > 0:
        return False
    print(
        f"jaxdyn: {what} will take an estimated {in_words(seconds)}.", file=sys.stderr, flush=True
    )
    return True


@contextlib.contextmanager
def bar(
    label: str, total: float, done: int = 0, *, always: bool = False
) -> Iterator[Callable[[float], None]]:
    """A progress bar, as a function that takes the amount done. A log gets it only if `always`."""
    import rich.console
    import rich.progress

    columns = (*rich.progress.Progress.get_default_columns(), rich.progress.TimeElapsedColumn())
    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(
        *columns,
        console=console,
        disable=jax.process_index() > 0 or not (always or console.is_terminal),
        redirect_stdout=console.is_terminal,
    ) as shown:
        task, token = shown.add_task(label, total=total, completed=done), _is_shown.set(True)
        try:
            yield lambda amount: shown.update(task, completed=amount)
        finally:
            _is_shown.reset(token)


@contextlib.contextmanager
def paced(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """For a loop: a function that takes the amount done, and speaks up if the rest will take long.

    The pace is taken from the first call on, since the first round includes the compiler.
    """
    first: tuple[float, int] | None = None
    show: Callable[[float], None] | None = None

    def advance(done: int) -> None:
        nonlocal first, show
        first = first or (time.monotonic(), done)
        if show is not None:
            show(done)
        elif done > first[1]:
            left = (time.monotonic() - first[0]) / (done - first[1]) * (total - done)
            if announce(f"the rest of {what}", left):
                show = stack.enter_context(bar(what, total, done))

    with contextlib.ExitStack() as stack:
        yield advance


def waited(what: str, seconds: float, compute: Callable[[], Tree]) -> Tree:
    """`compute()`, which is one program. Its bar can only compare the clock with the estimate."""
    if not announce(what, seconds):
        return compute()
    began, finished = time.monotonic(), threading.Event()
    with bar(f"{what} (estimated)", seconds) as show:

        def tick() -> None:
            while not finished.wait(0.5):
                show(min(time.monotonic() - began, 0.99 * seconds))

        threading.Thread(target=tick, daemon=True).start()
        try:
            result = jax.block_until_ready(compute())
        finally:
            finished.set()
        show(seconds)
    return result
