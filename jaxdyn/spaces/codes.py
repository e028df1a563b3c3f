"""Basis states as *codes*, which are their places in the whole space, and a group's action on them.

All of this runs on the host, once for each space.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdyn.model.groups import shifted
from jaxdyn.model.names import ODD
from jaxdyn.spaces.layout import Hop
from jaxdyn.spaces.symmetries import Group

Codes = Int[np.ndarray, " states"]

# A code has to fit a signed integer of 64 bits.
MOST_CODES = 2**62
# A table for a stretch of sites has up to so many rows, and the work at hand stays in the cache.
_MOST_ROWS, _AT_A_TIME = 2**12, 2**16


def strides_of(dims: Sequence[int]) -> Int[np.ndarray, " sites"]:
    """What a level of each site adds to a code."""
    return np.array([math.prod(dims[site + 1 :]) for site in range(len(dims))], np.int64)


def levels_at(codes: Codes, dims: Sequence[int], site: int) -> Codes:
    """The level of one site in each state."""
    above = codes // math.prod(dims[site + 1 :])
    return above - above // dims[site] * dims[site]


def restricted(codes: Codes, dims: Sequence[int], sites: Sequence[int]) -> Codes:
    """The code of each state on these sites alone, in their order."""
    total = np.zeros_like(codes)
    for site in sites:
        total = total * dims[site] + levels_at(codes, dims, site)
    return total


def slots_at(codes: Codes, dims: Sequence[int], hop: Hop) -> Int[np.ndarray, " states"]:
    """The slot of a hop that each state reads."""
    odd = sum(ODD[levels_at(codes, dims, site)] for site in hop.string)
    return restricted(codes, dims, hop.sites) * hop.copies + odd % 2


def jumps_of(hop: Hop, dims: Sequence[int]) -> Int[np.ndarray, " slots"]:
    """For each slot of a hop, the code of the state that it reads less that of its own."""
    own = [dims[site] for site in hop.sites]
    codes = np.zeros(1, np.int64)
    for d, stride in zip(own, strides_of(dims)[list(hop.sites)], strict=True):
        codes = (codes[:, None] + stride * np.arange(d)).ravel()
    return np.repeat(codes[shifted(hop.shift, own)] - codes, hop.copies)


class Stretch(NamedTuple):
    """Neighbouring sites, and what each of their states adds to the code of each image."""

    sites: range
    stride: int
    images: Int[np.ndarray, "states elements"]

    def states_in(self, codes: Codes) -> Codes:
        above = codes // self.stride
        return above - above // len(self.images) * len(self.images)


class Action:
    """The images of basis states under a group. An image's code is a sum over stretches of
    sites."""

    def __init__(self, group: Group, dims: tuple[int, ...]):
        self.group, self.stretches, strides = group, [], strides_of(dims)
        targets = strides[np.array([g.sites for g in group.elements]).T]
        flips = np.array([g.flips for g in group.elements])
        kind, first = np.int32 if math.prod(dims) < 2**31 else np.int64, 0
        while first < len(dims):
            images, site = np.zeros((1, len(group)), np.int64), first
            while site < len(dims) and (site == first or len(images) * dims[site] <= _MOST_ROWS):
                levels = np.arange(dims[site])[:, None]
                added = np.where(flips, dims[site] - 1 - levels, levels) * targets[site]
                images, site = (images[:, None] + added).reshape(-1, len(group)), site + 1
            stretch = Stretch(range(first, site), int(strides[site - 1]), images.astype(kind))
            self.stretches.append(stretch)
            first = site

    def images(self, codes: Codes) -> Int[np.ndarray, "states elements"]:
        """g·x for each state x and each element g."""
        each = (x.images.take(x.states_in(codes), axis=0) for x in self.stretches)
        return functools.reduce(np.add, each)

    def _in_batches(self, codes: Codes) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(_AT_A_TIME // len(self.group), 1)
        for first in range(0, len(codes), step):
            yield slice(first, first + step), self.images(codes[first : first + step])

    def least(self, codes: Codes) -> tuple[Codes, Int[np.ndarray, " states"]]:
        """The representative of each state's orbit, which is its least image, and the element."""
        least, elements = codes.copy(), np.zeros(len(codes), np.int32)
        for batch, images in self._in_batches(codes) if len(self.group) > 1 else ():
            elements[batch] = images.argmin(axis=1)
            least[batch] = images[np.arange(len(images)), elements[batch]]
        return least, elements

    def representatives(self, codes: Codes) -> Codes:
        """Those of these states that represent their orbits. Most drop out after a few elements."""
        kept = []
        for first in range(0, len(codes), _AT_A_TIME):
            own = codes[first : first + _AT_A_TIME]
            for element in range(1, len(self.group)):
                if len(own) * len(self.group) <= _AT_A_TIME:
                    break
                own = own[sum(x.images[x.states_in(own), element] for x in self.stretches) >= own]
            kept.append(own[self.images(own).min(axis=1) == own])
        return np.concatenate(kept)

    def stabilisers(self, codes: Codes) -> tuple[Int[np.ndarray, " states"], np.ndarray]:
        """How many elements leave each state as it is, and whether χ is 1 on all of those.

        Where it is not, the state's amplitude is a multiple of itself, and so zero.
        """
        counts, allowed = np.ones(len(codes), np.int32), np.ones(len(codes), bool)
        has_phase = np.array(self.group.turns) != 0
        for batch, images in self._in_batches(codes) if len(self.group) > 1 else ():
            fixed = images == codes[batch, None]
            counts[batch], allowed[batch] = fixed.sum(axis=1), ~fixed[:, has_phase].any(axis=1)
        return counts, allowed


def places_in(listed: Codes, codes: Codes) -> tuple[Int[np.ndarray, " states"], np.ndarray]:
    """Where an ascending list has each of these codes, and whether it has it at all."""
    places = np.searchsorted(listed, codes).clip(max=len(listed) - 1)
    return places, listed[places] == codes
