"""NUTS through nutpie. A family is compiled once a process; each fit only swaps the data."""

import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_pwr import limits
from bayes_pwr.arrays import single_precision
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError, require_whole
from bayes_pwr.running import cores
from bayes_pwr.working import compat
from bayes_pwr.working.base import Fit
from bayes_pwr.working.graph import Graph

# After a divergence the fit is run again with smaller steps.
_TARGET_ACCEPTANCE = (0.85, 0.99)
# ArviZ's name for each, and nutpie's.
_STATISTICS = {
    "diverging": "diverging", "energy": "energy", "energy_error": "energy_error", "lp": "logp", "n_steps": "n_steps",
    "tree_depth": "depth", "reached_max_treedepth": "maxdepth_reached", "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}  # fmt: skip
_compiled: dict[object, tuple[Any, list[str]]] = {}
# A Dask worker runs fits in threads.
_compiling = threading.Lock()


@dataclass(frozen=True)
class Sampling:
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
        return self.draws * self.chains

    def require_room(self, cohort: Cohort) -> None:
        cells = self.total * cohort.n_strata * len(cohort.layers)
        limits.require_within("draws × strata × layers", cells, limits.RESULT_CELLS, "Use fewer draws.")


def sample_posterior(graph: Graph, sampling: Sampling, seed: int, workers: int | None, thinning: int = 1) -> Fit:
    """The fit, with chains one after another along the draw axis."""
    program, names = _compile(graph)
    if packed := graph.packed():
        program = program.with_data(**{name: single_precision(values) for name, values in packed.items()})
    arguments = vars(sampling) | {"draws": sampling.draws * thinning}
    for target in _TARGET_ACCEPTANCE:
        try:
            trace = _run(program, arguments, seed, workers, target)
        except RuntimeError as error:
            problem = f"Layer '{graph.training.history.name}': the {graph.model.name} model could not be sampled"
            raise InputError(f"{problem} ({error}). Check its priors, or use fewer covariates.") from error
        if not trace.sample_stats["diverging"].values.any():
            break
    draws = {name: trace.posterior[name].values[:, ::thinning] for name in names}
    flat = {name: values.reshape(sampling.total, *values.shape[2:]) for name, values in draws.items()}
    statistics = {ours: trace.sample_stats[theirs].values[:, ::thinning] for ours, theirs in _STATISTICS.items()}
    # Thinning must not hide a divergence.
    statistics["diverging"] = trace.sample_stats["diverging"].values.reshape(sampling.chains, -1, thinning).any(axis=2)
    return replace(graph.fit(flat), sampler=statistics)


def _run(program: Any, sampling: dict[str, int], seed: int, workers: int | None, target: float) -> Any:
    import nutpie

    with threadpool_limits(1):
        options = {"cores": min(cores(workers), sampling["chains"]), "progress_bar": False, "save_warmup": False}
        trace = nutpie.sample(program, **sampling, seed=seed, target_accept=target, **options)
    # nutpie answers Ctrl-C by returning the draws so far.
    logp = trace.sample_stats["logp"].values
    if logp.shape != (sampling["chains"], sampling["draws"]) or np.isnan(logp).any():
        raise KeyboardInterrupt
    return trace


def _compile(graph: Graph) -> tuple[Any, list[str]]:
    """The compiled model and the names of its variables."""
    with _compiling, warnings.catch_warnings(action="ignore"):
        if graph.key in _compiled:
            return _compiled[graph.key]
        model = graph.build(compat.pymc())
        import nutpie

        names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        with compat.reproducible_compilation():
            compiled = nutpie.compile_pymc_model(model), names
        if graph.key is not None:
            _compiled[graph.key] = compiled
        return compiled


def sample_prior(graph: Graph, draws: int, seed: int) -> Fit:
    pm = compat.pymc()
    model = graph.build(pm)
    variables = [*model.free_RVs, *model.deterministics]
    values = pm.draw(variables, draws=draws, random_seed=seed, mode="FAST_COMPILE")
    return graph.fit({variable.name: value for variable, value in zip(variables, values, strict=True)})
