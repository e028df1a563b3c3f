"""What every kind of spectrum answers."""

import abc
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float


class BaseSpectrum(abc.ABC):
    """A spectrum: listed value by value, or as a product of modes or of independent parts.

    The private members are what the fits of the paper's laws need. They work on the host.
    """

    @abc.abstractmethod
    def renyi(self, alpha: ArrayLike) -> Float[Array | np.ndarray, "..."]:
        """The Rényi entropy of each order."""

    @abc.abstractmethod
    def _entropy_range(self, alpha: Float[np.ndarray, " n"]) -> Sequence[Float[ArrayLike, " n"]]:
        """A lower and an upper bound on the entropy of each order."""

    @abc.abstractmethod
    def _log_ranks(self, depths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """ln D_ε at ε = e^−depth."""

    @property
    @abc.abstractmethod
    def _log_count(self) -> float:
        """The log of the number of values."""

    @property
    @abc.abstractmethod
    def _clear_depth(self) -> float:
        """The depth up to which ranks stand a factor 100 clear of the floor, and are listed."""


def depth_of(eps: ArrayLike) -> float:
    """L = ln(1/ε), held finite at ε = 0."""
    return -math.log(max(np.asarray(eps).item(), 1e-150))
