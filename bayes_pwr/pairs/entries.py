"""Blocks of subjects who are still tied, and the comparison of known values within them."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.rule import Rule


class Entries(NamedTuple):
    """The subjects who are still tied, in blocks.

    Two entries of one block and opposite arms are a pair that reaches the layer with the product of their weights. A
    subject may have entries in several blocks.
    """

    subject: Ints
    treated: Bools
    block: Ints
    weight: Floats

    def select(self, rows: Ints | Bools) -> "Entries":
        """Only these entries."""
        return Entries(self.subject[rows], self.treated[rows], self.block[rows], self.weight[rows])


def join(*parts: Entries) -> Entries:
    """The entries of all the parts, in order."""
    return Entries(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def compare_known(entries: Entries, value: Floats, rule: Rule, n_blocks: int) -> tuple[Floats, Entries, Ints]:
    """Sort within blocks.

    Returns the weight of pairs with treatment above and below, (2, blocks); the entries of the next
    layer, with a block for each value that both arms share; and each new block's old block.
    """
    shares = np.zeros((2, n_blocks, 1, 1))
    tied, parent = compare_labelled(entries, value, rule, np.zeros(len(value), np.int64), np.arange(n_blocks), shares)
    return shares[:, :, 0, 0], tied, parent


def compare_labelled(
    entries: Entries, value: Floats, rule: Rule, label: Ints, group_of: Ints, shares: Floats
) -> tuple[Entries, Ints]:
    """The same, but each pair is added to `shares` at (side, its block's group, treatment's label, control's)."""
    order = by_block(_ascending(value), entries.block, len(group_of))
    kept, new_block, parent = _sweep(order, entries, rule.floor(value), rule.bar(value), label, group_of, shares)
    return Entries(entries.subject[kept], entries.treated[kept], new_block, entries.weight[kept]), parent


def _ascending(value: Floats) -> Ints:
    """Most subjects are event-free or have a count of 0, so the two extremes are set aside unsorted."""
    above_least = value > value.min(initial=np.inf)
    below_most = value < value.max(initial=-np.inf)
    inner = np.flatnonzero(above_least & below_most)
    least = np.flatnonzero(~above_least)
    most = np.flatnonzero(above_least & ~below_most)
    return np.concatenate([least, inner[np.argsort(value[inner])], most])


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
def _sweep(
    order: Ints, entries: Entries, floor: Floats, bar: Floats, label: Ints, group_of: Ints, shares: Floats
) -> tuple[Ints, Ints, Ints]:
    n = len(order)
    block = entries.block
    treated = entries.treated
    weight = entries.weight
    labels = shares.shape[2]
    kept = np.empty(n, np.int64)
    new_block = np.empty(n, np.int64)
    parent = np.empty(n, np.int64)
    n_kept = n_new = start = behind = 0
    # By arm, control first, and label: the weight that is below the present value by the margin, and that is at it.
    passed = np.zeros((2, labels))
    here = np.zeros((2, labels))
    while start < n:
        first = order[start]
        b = block[first]
        if start == 0 or block[order[start - 1]] != b:
            behind = start
            for k in range(labels):
                passed[0, k] = passed[1, k] = 0.0
        while behind < start and floor[first] > bar[order[behind]]:
            row = order[behind]
            passed[int(treated[row]), label[row]] += weight[row]
            behind += 1
        stop = start
        while stop < n and block[order[stop]] == b and bar[order[stop]] == bar[first]:
            row = order[stop]
            here[int(treated[row]), label[row]] += weight[row]
            stop += 1
        group = group_of[b]
        has_treated = False
        has_control = False
        for place in range(start, stop):
            own = label[order[place]]
            here_control = here[0, own]
            here_treated = here[1, own]
            if here_control > 0 or here_treated > 0:
                for k in range(labels):
                    shares[0, group, own, k] += here_treated * passed[0, k]
                    shares[1, group, k, own] += here_control * passed[1, k]
                has_treated = has_treated or here_treated > 0
                has_control = has_control or here_control > 0
                here[0, own] = here[1, own] = 0.0
        if has_treated and has_control:
            for place in range(start, stop):
                kept[n_kept] = order[place]
                new_block[n_kept] = n_new
                n_kept += 1
            parent[n_new] = b
            n_new += 1
        start = stop
    return kept[:n_kept], new_block[:n_kept], parent[:n_new]
