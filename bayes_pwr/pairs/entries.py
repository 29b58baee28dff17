"""Blocks of subjects who are still tied, and the comparison of known values within them."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.rule import Rule


class Entries(NamedTuple):
    """Two entries of one block and opposite arms are a pair that reaches the layer with the product
    of their weights. A subject may have entries in several blocks."""

    subject: Ints
    treated: Bools
    block: Ints
    weight: Floats

    def select(self, rows: Ints | Bools) -> "Entries":
        return Entries(self.subject[rows], self.treated[rows], self.block[rows], self.weight[rows])


def join(*parts: Entries) -> Entries:
    return Entries(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def compare_known(entries: Entries, value: Floats, rule: Rule, n_blocks: int) -> tuple[Floats, Entries, Ints]:
    """Sort within blocks.

    Returns the weight of pairs with treatment above and below, (2, blocks); the entries of the next
    layer, with a block for each value that both arms share; and each new block's old block.
    """
    order = by_block(np.argsort(value), entries.block, n_blocks)
    floor, bar = rule.floor(value), rule.bar(value)
    shares, kept, new_block, parent = _sweep(order, entries, floor, bar, n_blocks)
    return (shares, Entries(entries.subject[kept], entries.treated[kept], new_block, entries.weight[kept]), parent)


@kernel()
def by_block(order: Ints, block: Ints, n_blocks: int) -> Ints:
    """Regroup an ordering by block, keeping it within each."""
    place = np.zeros(n_blocks + 1, np.int64)
    for b in block:
        place[b + 1] += 1
    place = np.cumsum(place)
    grouped = np.empty_like(order)
    for row in order:
        grouped[place[block[row]]] = row
        place[block[row]] += 1
    return grouped


@kernel()
def _sweep(order: Ints, entries: Entries, floor: Floats, bar: Floats, n_blocks: int) -> tuple[Floats, Ints, Ints, Ints]:
    n, block, treated, weight = len(order), entries.block, entries.treated, entries.weight
    shares = np.zeros((2, n_blocks))
    kept, new_block, parent = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    n_kept = n_new = start = behind = 0
    passed_treated = passed_control = 0.0
    while start < n:
        first = order[start]
        b = block[first]
        if start == 0 or block[order[start - 1]] != b:
            behind, passed_treated, passed_control = start, 0.0, 0.0
        while behind < start and floor[first] > bar[order[behind]]:
            row = order[behind]
            passed_treated += weight[row] * treated[row]
            passed_control += weight[row] * (not treated[row])
            behind += 1
        stop, here_treated, here_control = start, 0.0, 0.0
        while stop < n and block[order[stop]] == b and bar[order[stop]] == bar[first]:
            row = order[stop]
            here_treated += weight[row] * treated[row]
            here_control += weight[row] * (not treated[row])
            stop += 1
        shares[0, b] += here_treated * passed_control
        shares[1, b] += here_control * passed_treated
        if here_treated > 0 and here_control > 0:
            for place in range(start, stop):
                kept[n_kept], new_block[n_kept] = order[place], n_new
                n_kept += 1
            parent[n_new] = b
            n_new += 1
        start = stop
    return shares, kept[:n_kept], new_block[:n_kept], parent[:n_new]
