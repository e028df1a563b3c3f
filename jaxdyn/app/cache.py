"""Compiled programs, kept in the user's cache folder from one command to the next."""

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


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Use the cache, unless JAXDYN_CACHE is "off", JAX has one, or the folder cannot be written."""
    chosen = os.environ.get("JAXDYN_CACHE") or platformdirs.user_cache_dir("jaxdyn")
    usable = chosen != "off" and not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    with contextlib.suppress(OSError):
        if usable:
            # What is in the cache gets run, so it is the user's alone.
            os.makedirs(chosen, 0o700, exist_ok=True)
    if not usable or not os.path.isdir(chosen) or not os.access(chosen, os.W_OK):
        yield
        return
    settings = _SETTINGS | {"jax_compilation_cache_dir": chosen}
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        _update(settings)
        yield
    finally:
        _update(before)


def _update(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    unstable.reset_cache()
