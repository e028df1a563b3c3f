"""Builds the optional CPU kernel, and packs the example configs. The rest is in pyproject.toml.

The kernel is loaded by ctypes and calls nothing of Python's, so one wheel serves every Python.
"""

import importlib.util
import os
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

KERNEL = Path("jaxdyn/kernel")
# The headers ship inside jaxlib, which need not be imported to find them.
HEADERS = Path(importlib.util.find_spec("jaxlib").submodule_search_locations[0]) / "include"


class BuildKernel(build_ext):
    def get_ext_filename(self, name):
        """A name without the version of Python."""
        return os.path.join(*name.split(".")) + ".so"


class BuildWithExamples(build_py):
    def run(self):
        super().run()
        if not self.editable_mode:
            self.copy_tree("configs", os.path.join(self.build_lib, "jaxdyn", "app", "examples"))


class WheelForEveryPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    cmdclass={
        "bdist_wheel": WheelForEveryPython,
        "build_ext": BuildKernel,
        "build_py": BuildWithExamples,
    },
    ext_modules=[
        Extension(
            "jaxdyn._kernel",
            sources=[str(KERNEL / "kernel.cc")],
            depends=[str(path) for path in KERNEL.glob("*.h")],
            extra_compile_args=["-std=c++17", "-O3", "-g0", "-pthread", "-isystem", str(HEADERS)],
            extra_link_args=["-pthread"],
            language="c++",
            # A source install does without a compiler. A wheel that is made for others must not.
            optional=not os.environ.get("JAXDYN_REQUIRE_KERNEL"),
        )
    ],
)
