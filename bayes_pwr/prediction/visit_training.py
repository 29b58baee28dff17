"""What one visit's regression is fitted on: those with a value there, and what was recorded of them before it."""

from collections.abc import Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.covariates import Covariates
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.cohort.followed import Followed, Visit, measurement, processes
from bayes_pwr.errors import InputError
from bayes_pwr.prediction.forward_simulation.paths import Paths
from bayes_pwr.prediction.history_training import at_the_median, evenly_dated, history_terms, with_copies
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.families.bends import bounds, fit_bends
from bayes_pwr.working_models.families.normal_scores import FlexibleScore
from bayes_pwr.working_models.families.series import Step
from bayes_pwr.working_models.ranks import Ranks
from bayes_pwr.working_models.training import Training, discounts_of, estimable

# A visit past the compared one is used only with this many values in each arm.
_FEWEST_AT_A_LATER_VISIT = 20
# A regression bends only with this many values in each arm, and not in a covariate that takes only a few.
_FEWEST_FOR_BENDS = 20
_FEW_VALUES = 3


def modelled_visits(cohort: Cohort, endpoint: int, eligible: Bools) -> list[Visit]:
    """Those up to the compared one, and the later ones that show something of a gap there or precede the horizon."""
    layer = measurement(cohort, endpoint)
    values = ~np.isnan(layer.series) & eligible[:, None]
    enough = np.minimum(values[cohort.treated].sum(axis=0), values[~cohort.treated].sum(axis=0))
    shows_a_gap = (~np.isnan(layer.series[np.isnan(layer.value)])).any(axis=0)
    useful = (enough >= _FEWEST_AT_A_LATER_VISIT) & (shows_a_gap | (np.array(layer.visits) < cohort.horizon))
    times = layer.visits if layer.has_visits else (cohort.horizon,)
    return [Visit(time, endpoint, k) for k, time in enumerate(times) if k <= layer.compared or useful[k]]


def baseline_terms(cohort: Cohort, step: Step, model: WorkingModel, rows: Ints, treated: Bools | bool) -> Floats:
    """The columns of a visit's regression that are known at baseline: covariates, the baseline, and their bends."""
    layer = measurement(cohort, step.visit.endpoint)
    x = layer.covariates.take(rows).matrix(np.broadcast_to(treated, len(rows)))
    baseline = []
    bends = []
    if step.baseline is not None and layer.baseline is not None:
        baseline = [step.baseline.coded(layer.baseline[rows], model.on_ranks)]
        bends = [step.baseline_bend.at(layer.baseline[rows])] if step.baseline_bend else []
    for column, bend in step.covariate_bends:
        bends.append(bend.at(x[:, column]))
        x[:, column] = bend.ranks.coded(x[:, column])
    return np.column_stack([x, *baseline, *bends])


def _covariates_with_a_bound(layer: Measurement) -> dict[int, Ranks]:
    """By column. A baseline that is listed as a covariate is among them."""
    covariates = layer.covariates
    ranked = {int(column): Ranks.of(covariates.values[:, column]) for column in np.flatnonzero(~covariates.by_arm)}
    return {column: ranks for column, ranks in ranked.items() if any(bounds(ranks)) and len(ranks.values) > _FEW_VALUES}


def ranks_at(cohort: Cohort, visit: Visit, values: Floats) -> Ranks:
    """The ranks of a visit's values. Each arm must have some."""
    for arm, members in (("treatment", cohort.treated), ("control", ~cohort.treated)):
        if np.isnan(values[members]).all():
            layer = measurement(cohort, visit.endpoint)
            when, remedy = (f" at {visit.time:g}", "that visit") if layer.has_visits else ("", "the layer")
            problem = f"Layer '{layer.name}' has no value{when} in the {arm} arm that a working model can be fitted on"
            raise InputError(f"{problem}. Remove {remedy}, or use the classical method.")
    return Ranks.of(values[~np.isnan(values)])


class VisitTraining:
    """Builds the training sets of one visit's regression."""

    def __init__(
        self, cohort: Cohort, seen: Followed, visits: Sequence[Visit], ranks: Sequence[Ranks], k: int,
        model: WorkingModel, eligible: Bools,
    ) -> None:  # fmt: skip
        self.cohort = cohort
        self.seen = seen
        self.model = model
        self.ranks = ranks
        visit = visits[k]
        self.layer = measurement(cohort, visit.endpoint)
        self.value = seen.scores[:, k]
        self.rows = np.flatnonzero(eligible & ~np.isnan(self.value))
        self.drawn = seen.informs[self.rows, k]
        latest = {one.endpoint: j for j, one in enumerate(visits[:k])}
        self.earlier = [j for j, one in enumerate(visits[:k]) if one.endpoint == visit.endpoint or j in latest.values()]
        self.terms: dict[int, dict[str, Floats]] = {}  # by process
        for q, e in enumerate(processes(cohort)[: seen.total.shape[1]]):
            known = (seen.unseen_from[self.rows, q] >= min(visit.time, cohort.horizon)).any()
            if e not in cohort.terminal and known and seen.total[:, q].any():
                self.terms[q] = history_terms(cohort.endpoint_data[e].name, seen.total[:, q].max())
        events = {processes(cohort)[q]: np.column_stack(list(terms.values())) for q, terms in self.terms.items()}
        baseline = None if self.layer.baseline is None else Ranks.of(self.layer.baseline)
        self.step = Step(visit, ranks[k], baseline, tuple(visits[j] for j in self.earlier), events)
        self._shown: dict[str, list[int]] = {}
        if isinstance(model, FlexibleScore):
            self.step = self._with_bends()
        # Only what was recorded can show a term's effect; drawn values would merely repeat the model.
        self.without_draws = self.trainings()
        self._shown = {one.endpoint_data.name: one.columns for one in self.without_draws}

    def trainings(self, paths: Paths | None = None) -> list[Training[Measurement]]:
        """One, or one for each arm. Until there are `paths`, unseen scores are at the median."""
        x, owner = self._design(paths)
        shares = 1 / np.bincount(owner)[owner]
        rows = self.rows[owner]
        name = self.layer.name + (f", at {self.step.visit.time:g}" if self.layer.has_visits else "")
        if not self.model.by_arm:
            return [self._training(name, x, rows, shares)]
        arms = {"treatment": self.cohort.treated[rows], "control": ~self.cohort.treated[rows]}
        return [self._training(f"{name}, {arm} arm", x[own], rows[own], shares[own]) for arm, own in arms.items()]

    def _design(self, paths: Paths | None) -> tuple[Floats, Ints]:
        """The step's terms for each copy of each subject, and the copy's place among the subjects."""
        seen = self.seen
        step = self.step
        rows = self.rows
        followed = self.seen.take(self.rows)
        owner = np.arange(len(rows))
        times = evenly_dated(followed)
        scores = at_the_median(followed.scores, self.ranks)
        if paths is not None and self.drawn.any():
            owner, times, scores = with_copies(seen, rows, self.drawn, times, scores, paths)
        columns = [baseline_terms(self.cohort, step, self.model, rows[owner], self.cohort.treated[rows[owner]])]
        for j, visit in zip(self.earlier, step.scores, strict=True):
            on_ranks = self.model.on_ranks or visit.endpoint != step.visit.endpoint
            columns.append(self.ranks[j].coded(scores[:, j], on_ranks))
        for q, table in zip(self.terms, step.events.values(), strict=True):
            so_far = (times[:, q] <= min(step.visit.time, self.cohort.horizon)).sum(axis=1)
            columns.append(table[np.minimum(so_far, len(table) - 1)])
        if step.visit_bend:
            visit, bend = step.visit_bend
            columns.append(bend.at(scores[:, self.earlier[step.scores.index(visit)]]))
        return np.column_stack(columns), owner

    def _with_bends(self) -> Step:
        """The step with a bend in the baseline and in the latest visit, if they or this visit have a bound.

        If this visit has one, each covariate that has one is bent too.
        """
        step = self.step
        layer = self.layer
        bounded = any(bounds(self.step.ranks))
        # By what each is of: its ranks, and its value for each subject.
        sources: dict[object, tuple[Ranks, Floats]] = {}
        if step.baseline and layer.baseline is not None and (bounded or any(bounds(step.baseline))):
            sources["baseline"] = step.baseline, layer.baseline[self.rows]
        own = [pair for pair in zip(self.earlier, step.scores, strict=True) if pair[1].endpoint == step.visit.endpoint]
        if own and (bounded or any(bounds(self.ranks[own[-1][0]]))):
            sources["visit"] = self.ranks[own[-1][0]], self.seen.scores[self.rows, own[-1][0]]
        covariates = _covariates_with_a_bound(layer) if bounded else {}
        sources |= {column: (ranks, layer.covariates.values[self.rows, column]) for column, ranks in covariates.items()}

        recorded = np.all([np.ones(len(self.rows)), *(~np.isnan(values) for _, values in sources.values())], axis=0)
        rows = self.rows[recorded]
        if not sources or np.bincount(self.cohort.treated[rows], minlength=2).min() < _FEWEST_FOR_BENDS:
            return step
        x = self._design(None)[0][recorded]
        for column, ranks in covariates.items():
            x[:, column] = ranks.coded(x[:, column])
        straight = self._training(layer.name, x, rows, np.ones(len(rows)))
        found = fit_bends(straight, [(ranks, values[recorded]) for ranks, values in sources.values()])
        bends = dict(zip(sources, found, strict=True))
        return step._replace(
            baseline_bend=bends.get("baseline"),
            covariate_bends=tuple((column, bends[column]) for column in covariates),
            visit_bend=(own[-1][1], bends["visit"]) if "visit" in bends else None,
        )

    def _name_of(self, visit: Visit) -> str:
        layer = measurement(self.cohort, visit.endpoint)
        return layer.name + (f" at {visit.time:g}" if layer.has_visits else "")

    def _training(self, name: str, x: Floats, rows: Ints, shares: Floats) -> Training[Measurement]:
        base = self.layer.covariates
        shown = self._shown.get(name, list(range(x.shape[1])))
        kept = [shown[column] for column in estimable(x[:, shown])]
        added = ["baseline, per SD"] if self.step.baseline else []
        added += ["baseline, bend"] if self.step.baseline_bend else []
        added += [f"{base.names[column]}, bend" for column, _ in self.step.covariate_bends]
        added += [f"{self._name_of(visit)}, per SD" for visit in self.step.scores]
        added += [term for terms in self.terms.values() for term in terms]
        added += [f"{self._name_of(self.step.visit_bend[0])}, bend"] if self.step.visit_bend else []
        spare = (0, len(added))
        names = [*base.names, *added]
        scales = np.pad(base.scales, spare, constant_values=1)
        for column, _ in self.step.covariate_bends:
            names[column] = f"{base.names[column]}, per SD"
            scales[column] = 1.0
        covariates = Covariates(x, tuple(names), scales, np.pad(base.by_arm, spare)).only(kept)
        # Within an arm, the arm and its interactions are redundant by design.
        expected = np.flatnonzero(~(base.by_arm & self.model.by_arm))
        dropped = tuple(base.names[column] for column in expected if column not in kept)
        endpoint = Measurement(
            name=name, kind=self.layer.kind, covariates=covariates, value=self.value[rows], levels=self.layer.levels
        )
        return Training(
            endpoint, x[:, kept], rows, kept, dropped, self.cohort.horizon, widened=False, zero_time=0.0, shares=shares,
            ranks=self.step.ranks, discounts=discounts_of(self.cohort, rows),
        )  # fmt: skip
