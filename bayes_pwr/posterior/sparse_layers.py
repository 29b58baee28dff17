"""How far each layer of a posterior rests on its pseudo-subjects."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import Caution
from bayes_pwr.pairs.statistics import Tally, ratio
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.decomposition import evenly_thinned
from bayes_pwr.results.posterior_estimate import PseudoShare, PseudoSubjectsUsed

# With equal arms, a pseudo-subject of 1/2 has this share beside about two events.
_SHARE_THAT_MATTERS = 0.19
_MOST_DRAWS = 250


def pseudo_subjects_used(analysis: Analysis) -> PseudoSubjectsUsed:
    """The share of each layer's wins, and of its losses, that lies in pairs with a pseudo-subject."""
    pseudo = analysis.pseudo_subjects
    if not pseudo.per_arm:
        return PseudoSubjectsUsed(concentration=0.0, per_arm=0, layers=())

    def tallies(draws: Ints, weights: Floats, rng: np.random.Generator) -> tuple[Tally, Tally]:
        completed = analysis.predictor.complete(analysis.cohort, draws, rng)
        subject_weights = weights[:, : len(analysis.cohort)]
        return pseudo.join(completed).tally(weights), completed.tally(subject_weights)

    draws = evenly_thinned(analysis.thinned, _MOST_DRAWS)
    of_all, of_subjects = zip(*analysis.in_parts(tallies, draws, 0, None), strict=True)
    whole = np.array(Tally.concatenate(of_all).mean().of())  # (wins and losses, layers)
    real = np.array(Tally.concatenate(of_subjects).mean().of())
    layer_weights = analysis.cohort.layer_weights
    overall = _share(None, (real * layer_weights).sum(axis=1), (whole * layer_weights).sum(axis=1))
    layers = tuple(_share(rule.name, real[:, k], whole[:, k]) for k, rule in enumerate(analysis.cohort.layers))
    concentration = analysis.settings.pseudo_subjects
    return PseudoSubjectsUsed(concentration=concentration, per_arm=pseudo.per_arm, overall=overall, layers=layers)


def _share(layer: str | None, real: Floats, whole: Floats) -> PseudoShare:
    win, loss = np.clip(1 - ratio(real, whole), 0, 1)
    return PseudoShare(layer=layer, win=win, loss=loss)


def where_they_matter(shares: Iterable[PseudoShare | None]) -> Iterator[Caution]:
    """A warning for each whose wins or losses rest largely on the pseudo-subjects."""
    for share in shares:
        if share is None:
            continue
        large_shares = []
        if share.win > _SHARE_THAT_MATTERS:
            large_shares.append(f"{share.win:.0%} of its wins")
        if share.loss > _SHARE_THAT_MATTERS:
            large_shares.append(f"{share.loss:.0%} of its losses")
        if not large_shares:
            continue

        supplied = " and ".join(large_shares)
        finding = f"has so few events, or subjects, that the prior's pseudo-subjects supply {supplied}."
        if share.layer is None:
            text = f"It {finding}"
        else:
            text = f"Layer '{share.layer}' {finding} Run `sensitivity` to see the result with more or fewer."
        yield Caution("pseudo_subjects_matter", text)
