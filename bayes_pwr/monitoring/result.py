"""An interim look as users hold it."""

from dataclasses import dataclass

import pandas as pd

from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.results import wording
from bayes_pwr.results.look import InterimEstimate


@dataclass(frozen=True, eq=False, repr=False)
class Interim(Posterior):
    """The posterior so far, with the chances that the final analysis will meet the success rule."""

    estimate: InterimEstimate

    @property
    def predictive_probability(self) -> float:
        """At the final size."""
        return self.estimate.predictive_probability.estimate

    @property
    def verdict(self) -> str | None:
        """One of "futility", "expected_success" and "continue"; None without bounds."""
        return self.estimate.interim.verdict

    def predictions(self) -> pd.DataFrame:
        """The predictive probability at each size, from the present one up."""
        return pd.DataFrame(map(dict, self.estimate.interim.predictions))

    def progress(self) -> pd.DataFrame:
        """Each arm's subjects: complete, in follow-up, and lost."""
        return pd.DataFrame(map(dict, self.estimate.interim.progress))

    def __repr__(self) -> str:
        return f"<Interim: {' '.join(wording.of_look(self.estimate))}>"

    def _repr_html_(self) -> str:
        lines = [*wording.of_look(self.estimate), *(f"Warning: {warning}" for warning in self.warnings)]
        return wording.paragraphs(lines) + self.predictions().to_html(index=False, float_format="{:.3f}".format)
