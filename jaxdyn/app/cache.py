"""Compiled programs, kept in the user's cache folder from one process to the next."""

import contextlib
import os
from collections.abc import Iterator, Mapping

import jax
import platformdirs

from jaxdyn.support import unstable

_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_compilation_cache_max_size": 2**30,
}


def cache_programs(folder: str | os.PathLike[str] | None = None) -> str | None:
    """Keep compiled programs on disk, up to 1 GiB, so that the next process does not wait for them.

    The command line does this by itself. Call it before the first evolution.

    Args:
        folder: By default the cache that JAX has already, or `JAXDYN_CACHE`, or the user's cache
            folder, such as `~/.cache/jaxdyn`. What it holds gets run, so let no one else write
            there.

    Returns:
        The folder in use, or None if `JAXDYN_CACHE` is "off" and none is given.

    >>> folder = cache_programs()
    """
    if folder is None and (own := jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        return own
    chosen = os.fspath(
        folder or os.environ.get("JAXDYN_CACHE") or platformdirs.user_cache_dir("jaxdyn")
    )
    if chosen == "off" and folder is None:
        return None
    with contextlib.suppress(OSError):
        os.makedirs(chosen, 0o700, exist_ok=True)
    if not os.path.isdir(chosen) or not os.access(chosen, os.W_OK):
        raise OSError(f"Compiled programs cannot be written to {chosen}. Give another folder.")
    _update(_SETTINGS | {"jax_compilation_cache_dir": chosen})
    return chosen


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """`cache_programs` for a while, where it can be had."""
    names = [*_SETTINGS, "jax_compilation_cache_dir"]
    before = {name: getattr(jax.config, name) for name in names}
    try:
        with contextlib.suppress(OSError):
            cache_programs()
        yield
    finally:
        if any(getattr(jax.config, name) != value for name, value in before.items()):
            _update(before)


def _update(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    unstable.reset_cache()
