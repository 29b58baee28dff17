"""The predictive check of a model with history, on the subjects who were at risk.

Those who leave after an event are not a random sample, so a Kaplan-Meier curve need not match any curve of the whole
arm. The events that the model expects of those still followed, given their histories, must match it.
"""

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.intensity import ON_THE_CUT, time_in_pieces


def cumulative_rates(fit: Fit, treated: bool, grid: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """One arm's observed events per subject at risk, summed up to each time.

    Also the same for events simulated at each of the fit's draws. The grid is fine, and ends at the horizon.
    """
    episodes = fit.training.episodes
    horizon = fit.training.horizon
    own = np.flatnonzero((episodes.x[episodes.stay, 0] > 0) == treated)
    owner = episodes.owner[own]
    weight = episodes.weight[own]
    exit_ = episodes.exit[own]
    spent = time_in_pieces(exit_, grid[:-1]) - time_in_pieces(episodes.entry[own], grid[:-1])
    at_risk = spent / np.diff(grid, prepend=0)  # (episodes, steps)
    step = np.searchsorted(grid[:-1] * ON_THE_CUT, exit_)
    observed = np.bincount(step, weight * episodes.events[own], len(grid)).astype(float)
    simulated = []
    risk_x = episodes.x[episodes.stay[own]]
    if (windows := episodes.windows) is not None:
        # As in a life table, a subject is at risk for half of the window that holds their event.
        rows = np.flatnonzero((windows.x[:, 0] > 0) == treated)
        inside = time_in_pieces(windows.exit[rows], grid[:-1]) - time_in_pieces(windows.entry[rows], grid[:-1])
        inside = inside / np.diff(grid, prepend=0)
        of_rows = windows.weight[windows.window[rows]]
        whole = np.bincount(windows.window, windows.exit - windows.entry)[windows.window[rows]]
        observed = observed + (of_rows / whole) @ (inside * np.diff(grid, prepend=0))
        at_risk = np.vstack([at_risk, -inside / 2])
        weight = np.r_[weight, of_rows]
        risk_x = np.vstack([risk_x, windows.x[rows]])
    intensity = fit.intensity
    count = episodes.counts()
    for draw in range(fit.n_draws):
        reached = time_in_pieces((grid / horizon) ** intensity.shape[draw], intensity.cuts)
        baseline = np.diff(reached @ np.exp(intensity.log_rates[draw, int(not treated)]), prepend=0)
        risk = np.exp(risk_x @ fit.parameters["beta"][draw])
        if intensity.frailty is not None:
            size = 1 / intensity.frailty[draw]
            mean = episodes.share[own] * risk * (at_risk @ baseline)
            risk *= (rng.standard_gamma(size + count) / (size + np.bincount(owner, mean, len(count))))[owner]
        simulated.append(rng.poisson(np.minimum((weight * risk) @ at_risk * baseline, 1e12)))
    subjects = np.maximum(weight @ at_risk, 1e-300)
    return np.cumsum(observed / subjects), np.cumsum(np.array(simulated) / subjects, axis=1)
