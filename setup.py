"""Builds the optional CPU kernel. Everything else is in pyproject.toml."""

import importlib.util
from pathlib import Path

from setuptools import Extension, setup

KERNEL = Path("jaxdyn/kernel")
# The headers ship inside jaxlib, which need not be imported to find them.
HEADERS = Path(importlib.util.find_spec("jaxlib").submodule_search_locations[0]) / "include"

setup(
    ext_modules=[
        Extension(
            "jaxdyn._kernel",
            sources=[str(KERNEL / "kernel.cc")],
            depends=[str(path) for path in KERNEL.glob("*.h")],
            extra_compile_args=["-std=c++17", "-O3", "-g0", "-pthread", "-isystem", str(HEADERS)],
            extra_link_args=["-pthread"],
            language="c++",
            optional=True,
        )
    ]
)
