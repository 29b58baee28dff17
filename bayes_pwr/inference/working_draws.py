"""A working model's draws as ArviZ takes them."""

from typing import Any

import numpy as np

from bayes_pwr.errors import InputError, quoted, require_choice
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.working import compat


def working_container(analysis: Analysis, layer: str) -> Any:
    import xarray

    endpoints = {comparison.name: comparison.endpoint for comparison in analysis.data.layers}
    require_choice("layer", layer, list(endpoints))
    if endpoints[layer] not in analysis.fits:
        modelled = quoted(fit.sample.name for fit in analysis.fits.values()) or "none"
        raise InputError(f"Layer '{layer}' needed no working model of its own. The layers that have one: {modelled}.")
    fit, sampling = analysis.fits[endpoints[layer]], analysis.settings.sampling
    shape = (sampling.chains, sampling.draws)
    draws = {"chain": range(sampling.chains), "draw": range(sampling.draws)}
    subjects = {"subject": np.asarray(analysis.trial._subjects[fit.sample.rows])}

    def by_draw(named: Any) -> Any:
        # A slash would name a subgroup.
        variables = {name.replace("/", "∕"): (tuple(draws), np.reshape(v, shape).copy()) for name, v in named.items()}
        return xarray.Dataset(variables, coords=draws)

    log_likelihood = fit.model.log_likelihood(fit, np.arange(len(fit.sample.rows))).reshape(*shape, -1)
    return compat.container(
        {
            "posterior": by_draw(fit.model.reported(fit)),
            "sample_stats": by_draw(analysis.sampler_statistics[endpoints[layer]]),
            "log_likelihood": xarray.Dataset({"outcome": ((*draws, "subject"), log_likelihood)}, draws | subjects),
        }
    )
