"""Tie propagation in near-linear time: the plug-in's and every posterior draw's.

Without margins a tie means equal outcomes, so the pairs that reach a layer form blocks in which
the reach weight factorises. No array of pairs exists. A margin on the last layer is free, as no tie
has to be passed on.
"""

from collections.abc import Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs.compress import compress
from bayes_pwr.pairs.curves import CountCurves, GradeCurves, HazardCurves, Law, ScoreCurves, SurvivalCurves
from bayes_pwr.pairs.entries import Entries, compare_known, compare_labelled, join
from bayes_pwr.pairs.hazard_sweep import compare_unobserved_events
from bayes_pwr.pairs.rule import Rule, orient


def factorises(rules: Sequence[Rule], laws: Sequence[Law] | None = None) -> bool:
    """Whether pairs can be tallied in blocks, which no margin above the last layer and no general curve allows."""
    general_curves = any(isinstance(law.curves, SurvivalCurves) for law in laws or ())
    if general_curves or any(rule.has_margin for rule in rules[:-1]):
        return False
    return not (rules[-1].margin and laws is not None and isinstance(laws[rules[-1].endpoint].curves, HazardCurves))


def propagate(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Win and loss probabilities, (groups, layers). Weights sum to 1 in each arm of each group."""
    entries = Entries(np.arange(len(treated)), treated, group, weights)
    group_of = np.arange(n_groups)
    shares = np.zeros((2, n_groups, len(rules)))
    for k, rule in enumerate(rules):
        if not len(entries.subject):
            break
        by_block, entries, parent = compare_layer(entries, laws[rule.endpoint], rule, len(group_of))
        for side in range(2):
            shares[side, :, k] = np.bincount(group_of, by_block[side], n_groups)
        group_of = group_of[parent]
    return orient(rules, shares[0], shares[1])


def propagate_labelled(
    outcomes: Sequence[Floats], rules: tuple[Rule, ...], entries: Entries, label: Ints, group_of: Ints, totals: Floats
) -> None:
    """Of known outcomes: add all layers' wins and losses to `totals`, (2, groups, treatment's label, control's)."""
    for k, rule in enumerate(rules):
        value = outcomes[rule.endpoint][entries.subject]
        shares = np.zeros(totals.shape)
        absent = np.isnan(value)
        known, value = (entries.select(~absent), value[~absent]) if absent.any() else (entries, value)
        tied, parent = compare_labelled(known, value, rule, label[known.subject], group_of, shares)
        if absent.any() and k + 1 < len(rules):
            tied, parent = _pass_on_absent(entries, absent, tied, parent, len(group_of))
        totals += shares if rule.higher_wins else shares[::-1]
        entries = tied
        group_of = group_of[parent]


def compare_layer(entries: Entries, law: Law, rule: Rule, n_blocks: int) -> tuple[Floats, Entries, Ints]:
    """As `compare_known`, where some outcomes have curves or do not exist."""
    value = law.known[entries.subject]
    unseen = np.isnan(value)
    if not unseen.any():
        return compare_known(entries, value, rule, n_blocks)
    rows = np.full(len(value), -1) if law.curve_of is None else law.curve_of[entries.subject]
    modelled = rows >= 0
    known = entries.select(~unseen)
    value = value[~unseen]
    extra = np.zeros((2, n_blocks))
    if modelled.any():
        unknown = entries.select(modelled)
        rows = rows[modelled]
        curves = law.curves
        if isinstance(curves, ScoreCurves):
            extra = _compare_unobserved_scores(known, value, unknown, rows, curves, rule, n_blocks)
        elif isinstance(curves, HazardCurves):
            extra, event_free = compare_unobserved_events(known, value, unknown, rows, curves, n_blocks)
            known = join(known, unknown._replace(weight=unknown.weight * event_free))
            value = np.concatenate([value, np.full(len(rows), np.inf)])
        else:
            assert isinstance(curves, GradeCurves | CountCurves)
            levels, mass = curves.atoms()
            entry, level = np.nonzero((mass > 0)[rows])
            spread = unknown.select(entry)
            known = join(known, spread._replace(weight=spread.weight * mass[rows[entry], level]))
            value = np.concatenate([value, levels[level]])
    shares, tied, parent = compare_known(known, value, rule, n_blocks)
    absent = unseen & ~modelled
    if absent.any():
        tied, parent = _pass_on_absent(entries, absent, tied, parent, n_blocks)
    return shares + extra, tied, parent


def _pass_on_absent(
    entries: Entries, absent: Bools, tied: Entries, parent: Ints, n_blocks: int
) -> tuple[Entries, Ints]:
    """An outcome that does not exist ties with any other."""
    treated = entries.treated
    for members in (absent | ~treated, np.where(treated, ~absent, absent)):
        part = entries.select(members)
        arms = np.bincount(2 * part.block + part.treated, minlength=2 * n_blocks).reshape(-1, 2)
        paired = arms.min(axis=1) > 0
        part = part.select(paired[part.block])
        tied = join(tied, part._replace(block=len(parent) + (np.cumsum(paired) - 1)[part.block]))
        parent = np.concatenate([parent, np.flatnonzero(paired)])
    return tied, parent


def _compare_unobserved_scores(
    known: Entries, value: Floats, unknown: Entries, rows: Ints, curves: ScoreCurves, rule: Rule, n_blocks: int
) -> Floats:
    scale = curves.scale[0, 0]

    def collapse(entries: Entries, centres: Floats, block: int, treated: bool) -> tuple[Floats, Floats]:
        members = (entries.block == block) & (entries.treated == treated)
        if not members.any():
            return np.empty(0), np.empty(0)
        nodes = compress(centres[members] / scale)
        return nodes.nodes * scale, nodes.total(entries.weight[members])

    shares = np.zeros((2, n_blocks))
    for block in np.unique(unknown.block):
        seen = [collapse(known, value, block, arm) for arm in (True, False)]
        unseen = [collapse(unknown, curves.location[0, rows], block, arm) for arm in (True, False)]
        for side in range(2):
            for (high, high_weight), (low, low_weight), below in (
                (seen[side], unseen[1 - side], curves.noise_below),
                (unseen[side], seen[1 - side], curves.noise_below),
                (unseen[side], unseen[1 - side], curves.difference_below),
            ):
                shares[side, block] += high_weight @ below(high[:, None] - low - rule.margin) @ low_weight
    return shares
