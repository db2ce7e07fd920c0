"""Channels of reversed polarity, from the traces that are next to each other in a gather.

A reversed cable spoils the velocities and the stack, so neither can be the judge of it. Two traces
at nearly the same offset look alike at any velocity, unless one of them is upside down.
"""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.statics.stack_power import CLEAR, Layout, Spectra, energies, products

Floats = NDArray[np.float64]

_NEIGHBOURS = 3
_LEAST_CORRELATION = 0.1
_LEAST_OPPOSITE = 0.5  # of the usual correlation
_MOST_DISSENT = 0.2  # of the evidence about a channel


def channel_pairs(spectra: Spectra, layout: Layout, channel: NDArray[np.integer]) -> Floats:
    """Rows of two channels, their correlation, its variance in noise, and its greatest value."""
    order, energy = np.lexsort((layout.distance, layout.gather)), energies(spectra)
    rows = []
    for apart in range(1, _NEIGHBOURS + 1):
        one, other = order[:-apart], order[apart:]
        kept = (layout.gather[one] == layout.gather[other]) & (channel[one] != channel[other])
        one, other = one[kept], other[kept]
        both = energy[one] * energy[other]
        sums = products(spectra[one], spectra[other]), both * 2 / spectra.shape[2], np.sqrt(both)
        pair = np.sort([channel[one], channel[other]], axis=0)
        rows.append(np.column_stack([*pair, *(each.sum(axis=1) for each in sums)]))
    return merged_pairs(np.concatenate(rows))


def merged_pairs(rows: Floats) -> Floats:
    """`channel_pairs`, with one row for each pair."""
    pairs, which = np.unique(rows[:, 0] + 1j * rows[:, 1], return_inverse=True)
    sums = (np.bincount(which, column, len(pairs)) for column in rows[:, 2:].T)
    return np.column_stack([pairs.real, pairs.imag, *sums])


def reversed_channels(pairs: Floats) -> NDArray[np.int64]:
    """The channels that are upside down against most of those that they are tied to.

    Signs spread along the clearest ties: a maximum spanning tree. Aliased noise also makes
    neighbours opposite, but then the other ties disagree, and nothing is concluded.
    """
    correlation, variance, greatest = pairs[:, 2:].T
    least = np.maximum(CLEAR * np.sqrt(variance), _LEAST_CORRELATION * greatest)
    # A wrong wire turns all events over. Where only some change sign with offset, the tie is weak.
    coefficient = correlation / greatest.clip(1e-30)
    is_clear = np.abs(correlation) > least
    usual = np.median(np.abs(coefficient[is_clear])) if is_clear.any() else 0
    pairs = pairs[is_clear & ((coefficient > 0) | (coefficient < -_LEAST_OPPOSITE * usual))]
    if not (pairs[:, 2] < 0).any():
        return np.zeros(0, np.int64)
    channels, ends = np.unique(pairs[:, :2].astype(np.int64), return_inverse=True)
    one, other = ends.reshape(-1, 2).T
    tie = pairs[:, 2] / np.sqrt(pairs[:, 3])
    ties = scipy.sparse.csr_array((tie, (one, other)), (len(channels),) * 2)
    ties = ties + ties.T
    tree = scipy.sparse.csgraph.minimum_spanning_tree(-abs(ties))
    sign = np.zeros(len(channels))
    while len(left := np.flatnonzero(sign == 0)):
        tied, parent = scipy.sparse.csgraph.breadth_first_order(tree, left[0], directed=False)
        sign[tied[0]] = 1
        for each in tied[1:]:
            sign[each] = sign[parent[each]] * np.sign(ties[each, parent[each]])
        sign[tied] *= np.sign(sign[tied].sum()) or 1
    agreement = sign * (ties @ sign) / abs(ties).sum(axis=1)
    return channels[(sign < 0) & (agreement > 1 - 2 * _MOST_DISSENT)]
