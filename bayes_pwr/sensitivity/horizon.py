"""The win ratio against the horizon."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pwr.errors import InputError, UnsupportedError, require_number
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.inference.bayes import weigh
from bayes_pwr.inference.diagnostics import diagnose
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.result import announce
from bayes_pwr.running import track
from bayes_pwr.sensitivity.result import Sensitivity, outcome, verdicts_of


def vary_horizon(posterior: Posterior, horizons: Sequence[float] | None = None) -> Sensitivity:
    """The whole analysis again at each horizon; by default from a quarter of the main one up to it."""
    main, rule = verdicts_of(posterior)
    for layer in main.data.outcomes:
        if layer.kind != "time" and layer.history is None:
            raise UnsupportedError(
                f"The horizon cannot be varied: layer '{layer.name}' was recorded at one horizon only. "
                "Time layers, and counts from an event list, can."
            )
    horizons = list(main.data.horizon * np.arange(2, 9) / 8 if horizons is None else horizons)
    if not horizons:
        raise InputError("Give at least one horizon.")
    for horizon in horizons:
        require_number("A horizon", horizon, above=0)
    rows, warnings, quiet = [], [], replace(main.settings, progress=False)
    for horizon in track(sorted(set(map(float, horizons))), len(horizons), main.settings.label("Other horizons")):
        try:
            analysis = (
                main if horizon == main.data.horizon else Analysis.sample(main.trial.replace(horizon=horizon), quiet)
            )
            weighted, faults = weigh(analysis), [*diagnose(analysis)[1], *analysis.trial.warnings]
        except InputError as error:
            weighted, faults = None, [str(error)]
        warnings += [f"Horizon {horizon:.5g}: {fault}" for fault in faults if fault not in posterior.warnings]
        rows.append({"horizon": horizon} | outcome(weighted, rule))
    notes = ["The main analysis's prior on the win ratio is applied at every horizon."] * bool(main.settings.prior)
    result = Sensitivity("horizon", {"horizons": pd.DataFrame(rows)}, rule, notes, warnings)
    announce(result.warnings)
    return result
