"""NUTS through nutpie: Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_pwr import limits
from bayes_pwr.arrays import single_precision
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError, require_whole
from bayes_pwr.running import cores
from bayes_pwr.working_models.base import Fit, Parameters
from bayes_pwr.working_models.graph import Graph, Packed
from bayes_pwr.working_models.joint import JointFit, JointGraph
from bayes_pwr.working_models.sampling import compat
from bayes_pwr.working_models.sampling.program import Program, program_of
from bayes_pwr.working_models.variables import dimensions_of

# After a divergence the fit is run again with smaller steps.
_TARGET_ACCEPTANCE = (0.85, 0.99)
# ArviZ's name for each, and nutpie's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "lp": "logp",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}
# The variables' draws and the sampler's statistics, by all that they depend on.
Runs = dict[object, tuple[Parameters, Parameters]]


@dataclass(frozen=True)
class Sampling:
    """How long NUTS runs. Draws and tuning steps are per chain."""

    draws: int = 1000
    chains: int = 4
    tune: int = 500

    def __post_init__(self) -> None:
        require_whole("draws", self.draws, 20)
        require_whole("chains", self.chains, 2, 64)
        require_whole("tune", self.tune, 20, limits.DRAWS)
        limits.require_within("draws over all chains", self.total, limits.DRAWS, "Ask for fewer.")

    @property
    def total(self) -> int:
        """The draws of all chains together."""
        return self.draws * self.chains

    def require_room(self, cohort: Cohort) -> None:
        """Refuse so many draws that this cohort's result would be too large."""
        cells = self.total * cohort.n_reported_strata * len(cohort.layers)
        limits.require_within("draws × strata × layers", cells, limits.RESULT_CELLS, "Use fewer draws.")


def sample_posterior(
    graph: Graph, sampling: Sampling, seed: int, workers: int | None, runs: Runs | None = None, thinning: int = 1
) -> Fit:
    """The fit, with chains one after another along the draw axis. `runs` remembers what has been sampled."""
    if runs is None or not isinstance(graph, Packed):
        draws, statistics = _sample(graph, sampling, seed, workers, thinning)
    else:
        key = (graph.key, *_digests(graph), sampling, seed, thinning)
        if key not in runs:
            runs[key] = _sample(graph, sampling, seed, workers, thinning)
        draws, statistics = runs[key]
    fit = replace(graph.fit(dict(draws)), sampler=statistics, variables=draws)
    refined = graph.refined(fit)
    return fit if refined is None else sample_posterior(refined, sampling, seed, workers, runs, thinning)


def sample_joint(graph: JointGraph, sampling: Sampling, seed: int, workers: int | None) -> JointFit:
    """The fit of a joint model, with chains one after another along the draw axis."""
    variables, statistics = _sample(graph, sampling, seed, workers, thinning=1)
    model = graph.build(compat.pymc())
    dimensions = {name: dimensions_of(model, name, draws.shape[1:]) for name, draws in variables.items()}
    return JointFit(graph, variables, statistics, dimensions)


def _digests(graph: Packed) -> list[bytes]:
    """A hash of each of the graph's arrays, as NUTS sees them."""
    return [hashlib.sha256(single_precision(values).tobytes()).digest() for values in graph.packed().values()]


def _sample(
    graph: Graph | JointGraph, sampling: Sampling, seed: int, workers: int | None, thinning: int
) -> tuple[Parameters, Parameters]:
    """The variables, (draws of all chains, ...), and the sampler's statistics, (chains, draws), after thinning."""
    program = program_of(graph)
    arguments = vars(sampling) | {"draws": sampling.draws * thinning}
    for target in _TARGET_ACCEPTANCE:
        try:
            draws, of_sampler = _run(program, arguments, seed, workers, target)
        except RuntimeError as error:
            problem = f"{graph.place} could not be sampled"
            raise InputError(f"{problem} ({error}). Check its priors, or use fewer covariates.") from error
        if not of_sampler["diverging"].any():
            break
    flat = {name: values[:, ::thinning].reshape(sampling.total, *values.shape[2:]) for name, values in draws.items()}
    statistics: dict[str, Any] = {name: values[:, ::thinning] for name, values in of_sampler.items()}
    # Thinning must not hide a divergence.
    statistics["diverging"] = of_sampler["diverging"].reshape(sampling.chains, -1, thinning).any(axis=2)
    return flat, statistics


def _run(
    program: Program, sampling: dict[str, int], seed: int, workers: int | None, target: float
) -> tuple[Parameters, Parameters]:
    """The variables and the sampler's statistics, (chains, draws, ...)."""
    with threadpool_limits(1):
        trace = compat.nutpie().sample(
            program.model,
            **sampling,
            seed=seed,
            target_accept=target,
            cores=min(cores(workers), sampling["chains"]),
            progress_bar=False,
            # nutpie's own conversion to ArviZ takes longer than a small fit.
            return_raw_trace=True,
        )
    variables, statistics = trace.get_arrow_trace()
    # nutpie answers Ctrl-C by returning the draws so far.
    full_length = sampling["tune"] + sampling["draws"]
    if len(variables) != sampling["chains"] or any(chain.num_rows != full_length for chain in variables):
        raise KeyboardInterrupt

    draws = {name: _read(variables, name, sampling, program.model.shapes[name]) for name in program.names}
    return draws, {ours: _read(statistics, theirs, sampling) for ours, theirs in _STATISTICS.items()}


def _read(chains: Any, name: str, sampling: dict[str, int], shape: tuple[int, ...] = ()) -> np.ndarray:
    """One column of nutpie's Arrow tables without the tuning steps, as (chains, draws, *shape)."""
    import pyarrow

    by_chain = []
    for chain in chains:
        column = pyarrow.array(chain.column(name))[sampling["tune"] :]
        # A vector's column holds a list for each draw.
        if hasattr(column, "flatten"):
            column = column.flatten()
        by_chain.append(column.to_numpy(zero_copy_only=False))
    return np.reshape(by_chain, (sampling["chains"], sampling["draws"], *shape))


def sample_prior(graph: Graph, draws: int, seed: int) -> Fit:
    """A fit whose draws come from the model's priors."""
    return graph.fit(prior_variables(graph, draws, seed))


def prior_variables(graph: Graph | JointGraph, draws: int, seed: int) -> Parameters:
    """Draws of a graph's variables from their priors."""
    pm = compat.pymc()
    model = graph.build(pm)
    variables = [*model.free_RVs, *model.deterministics]
    values = pm.draw(variables, draws=draws, random_seed=seed, mode="FAST_COMPILE")
    return {variable.name: value for variable, value in zip(variables, values, strict=True)}
