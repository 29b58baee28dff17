"""The comparison rules applied literally, one pair at a time. Shares no code with the package."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import integrate, stats

import bayes_pwr as bp


def exact(value):
    """The decimal that was typed, so that 0.3 - 0.1 is 0.2."""
    return Fraction(repr(float(value)))


def exceeds(high, low, margin):
    return exact(high) - exact(low) >= exact(margin) if margin else high > low


def terminal_time(row, layers, horizon):
    times = [row[k.time] for k in layers if getattr(k, "terminal", False) and row[k.status] == 1]
    return min([time for time in times if time <= horizon], default=math.inf)


def above(a, b, layer, layers, horizon):
    """Whether a's recorded outcome is surely later, or higher, than b's."""
    if not isinstance(layer, bp.TimeToEvent):
        high, low = a[layer.column], b[layer.column]
        if isinstance(layer, bp.Count):
            # Some of a's events may have come after b was lost.
            lost = b[layer.exposure] < min(terminal_time(b, layers, horizon), horizon)
            if lost and a[layer.exposure] > b[layer.exposure]:
                return False
        return not (math.isnan(high) or math.isnan(low)) and exceeds(high, low, layer.margin)
    own, other = a[layer.time], b[layer.time]
    if math.isnan(own) or b[layer.status] != 1 or other > horizon:
        return False
    had_event = a[layer.status] == 1 and own <= horizon
    if not had_event and own >= terminal_time(a, layers, horizon):
        own = math.inf
    if layer.margin:
        return min(own, horizon) == math.inf or exceeds(min(own, horizon), other, layer.margin)
    return own > other if had_event else own >= other


def pair_scores(frame, layers, horizon):
    """(2, treated, controls, layers): 1 where the pair is won, and lost, in that layer."""
    treated, controls = (frame[frame["arm"] == arm].to_dict("records") for arm in (1, 0))
    scores = np.zeros((2, len(treated), len(controls), len(layers)))
    for (i, a), (j, b) in itertools.product(enumerate(treated), enumerate(controls)):
        for k, layer in enumerate(layers):
            up, down = above(a, b, layer, layers, horizon), above(b, a, layer, layers, horizon)
            if up or down:
                scores[int(up != (layer.better in ("higher", "later"))), i, j, k] = 1
                break
    return scores


def classical(frame, layers, horizon, strata=()):
    """(2, layers): win and loss probabilities, pooled with Mantel-Haenszel weights."""
    total, weights = 0, 0
    for _, group in frame.groupby(list(strata)) if strata else [(None, frame)]:
        ones, zeros = (group["arm"] == 1).sum(), (group["arm"] == 0).sum()
        if ones and zeros:
            weight = ones * zeros / (ones + zeros)
            total, weights = (
                total + weight * pair_scores(group, layers, horizon).mean(axis=(1, 2)),
                weights + weight,
            )
    return total / weights


def u_statistic_log_sd(scores):
    """Bebu and Lachin's first-order variance of the log win ratio."""
    win, loss = scores.sum(axis=3)
    influence = win / win.mean() - loss / loss.mean()
    return math.sqrt(influence.mean(axis=1).var() / win.shape[0] + influence.mean(axis=0).var() / win.shape[1])


class Curve:
    """A subject's conditional law in a time layer: an observed time, or a Weibull curve from start to end."""

    def __init__(self, time=None, start=0.0, end=0.0, rate=0.0, shape=1.0):
        self.time, self.start, self.end, self.rate, self.shape = time, start, end, rate, shape

    def survival(self, t):
        t = min(max(t, self.start), self.end)
        return math.exp(-self.rate * (t**self.shape - self.start**self.shape))

    def beats_event_at(self, t, margin, horizon):
        if self.time is not None:
            return float(exceeds(min(self.time, horizon) if margin else self.time, t, margin))
        return self.survival(t + margin) * (exact(t) + exact(margin) <= horizon)

    def beats(self, other, margin, horizon):
        if other.time is not None:
            return 0.0 if other.time == math.inf else self.beats_event_at(other.time, margin, horizon)
        kinks = [self.start, self.end, horizon, self.time or 0]
        edges = sorted({other.start, other.end, *(min(max(k - margin, other.start), other.end) for k in kinks)})

        def integrand(t):
            density = other.rate * other.shape * t ** (other.shape - 1) * other.survival(t)
            return density * self.beats_event_at(t, margin, horizon)

        return sum(integrate.quad(integrand, low, high, epsabs=1e-12)[0] for low, high in itertools.pairwise(edges))


def weibull_plugin(frame, layers, horizon, rates, shapes):
    """The paper's equation for the PWR, given each layer's rate per subject and shape."""
    subjects = []
    for i, row in enumerate(frame.to_dict("records")):
        end, curves = min(terminal_time(row, layers, horizon), horizon), []
        for k, layer in enumerate(layers):
            time = row[layer.time]
            if row[layer.status] == 1 and time <= horizon:
                curves.append(Curve(time))
            elif time >= end:
                curves.append(Curve(math.inf))
            else:
                curves.append(Curve(None, 0.0 if math.isnan(time) else time, end, rates[k][i], shapes[k]))
        subjects.append((row["arm"], curves))
    pairs = list(itertools.product(*([curves for a, curves in subjects if a == arm] for arm in (1, 0))))
    totals = np.zeros((2, len(layers)))
    for a, b in pairs:
        reach = 1.0
        for k, layer in enumerate(layers):
            shares = np.array([a[k].beats(b[k], layer.margin, horizon), b[k].beats(a[k], layer.margin, horizon)])
            totals[:, k] += reach * shares[:: 1 if layer.better == "later" else -1]
            reach *= 1 - shares.sum()
    return totals / len(pairs)


def normal_plugin(frame: pd.DataFrame, margin):
    """One score with missing values, under least squares on the arm and x."""
    design, seen = (
        np.column_stack([np.ones(len(frame)), frame["arm"], frame["x"]]),
        frame["y"].notna().to_numpy(),
    )
    fitted = design @ np.linalg.lstsq(design[seen], frame["y"][seen], rcond=None)[0]
    sd = (frame["y"] - fitted)[seen].std(ddof=0)
    centre, variance, treated = (
        np.where(seen, frame["y"], fitted),
        np.where(seen, 1e-30, sd**2),
        frame["arm"] == 1,
    )
    gap = centre[treated, None] - centre[~treated]
    spread = np.sqrt(variance[treated, None] + variance[~treated])
    return np.array([stats.norm.cdf((sign * gap - margin) / spread).mean() for sign in (1, -1)])
