"""Optional imports."""

import importlib
from types import ModuleType


def library(module: str, package: str) -> ModuleType:
    """The module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"This conversion needs {package}. Run: pip install {package}") from error
