"""The Bayesian win ratio for prioritised composite endpoints with censored or missing outcomes.

Only the names in `__all__` are public. They load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_pwr.version import __version__ as __version__

if TYPE_CHECKING:
    from bayes_pwr.errors import AnalysisWarning, InputError, UnsupportedError
    from bayes_pwr.inference.bayes import fit
    from bayes_pwr.inference.classical import classical
    from bayes_pwr.inference.comparison import compare
    from bayes_pwr.inference.imputation import imputation
    from bayes_pwr.inference.ipcw import ipcw
    from bayes_pwr.inference.plugin import plugin
    from bayes_pwr.inference.posterior import Posterior
    from bayes_pwr.inference.result import Result
    from bayes_pwr.inference.success import SuccessRule
    from bayes_pwr.inference.win_ratio_prior import WinRatioPrior
    from bayes_pwr.io.examples import example
    from bayes_pwr.io.plan import read_plan
    from bayes_pwr.io.saved import load
    from bayes_pwr.io.tables import read_table
    from bayes_pwr.report.folder import save
    from bayes_pwr.report.plot import plot
    from bayes_pwr.sensitivity.coarsening import vary_coarsening
    from bayes_pwr.sensitivity.horizon import vary_horizon
    from bayes_pwr.sensitivity.models import vary_models
    from bayes_pwr.sensitivity.predictive import predictive_check
    from bayes_pwr.sensitivity.priors import vary_prior
    from bayes_pwr.simulation.design import Design
    from bayes_pwr.simulation.operating import operating_characteristics
    from bayes_pwr.simulation.paper import Scenario
    from bayes_pwr.simulation.study import run_study
    from bayes_pwr.trial.layers import Binary, Continuous, Count, Ordinal, TimeToEvent
    from bayes_pwr.trial.trial import Trial
    from bayes_pwr.working.cox import Cox
    from bayes_pwr.working.custom import CustomModel
    from bayes_pwr.working.logit import CumulativeLogit, Logistic
    from bayes_pwr.working.negative_binomial import NegativeBinomial
    from bayes_pwr.working.normal import Normal
    from bayes_pwr.working.piecewise import Piecewise
    from bayes_pwr.working.prior import Prior
    from bayes_pwr.working.weibull import Weibull

_MODULES = {
    "errors": ("AnalysisWarning", "InputError", "UnsupportedError"),
    "trial.trial": ("Trial",),
    "trial.layers": ("Binary", "Continuous", "Count", "Ordinal", "TimeToEvent"),
    "working.cox": ("Cox",),
    "working.custom": ("CustomModel",),
    "working.logit": ("CumulativeLogit", "Logistic"),
    "working.negative_binomial": ("NegativeBinomial",),
    "working.normal": ("Normal",),
    "working.piecewise": ("Piecewise",),
    "working.prior": ("Prior",),
    "working.weibull": ("Weibull",),
    "inference.success": ("SuccessRule",),
    "inference.bayes": ("fit",),
    "inference.classical": ("classical",),
    "inference.comparison": ("compare",),
    "inference.imputation": ("imputation",),
    "inference.ipcw": ("ipcw",),
    "inference.plugin": ("plugin",),
    "inference.posterior": ("Posterior",),
    "inference.result": ("Result",),
    "inference.win_ratio_prior": ("WinRatioPrior",),
    "sensitivity.coarsening": ("vary_coarsening",),
    "sensitivity.horizon": ("vary_horizon",),
    "sensitivity.models": ("vary_models",),
    "sensitivity.predictive": ("predictive_check",),
    "sensitivity.priors": ("vary_prior",),
    "simulation.design": ("Design",),
    "simulation.operating": ("operating_characteristics",),
    "simulation.paper": ("Scenario",),
    "simulation.study": ("run_study",),
    "io.examples": ("example",),
    "io.plan": ("read_plan",),
    "io.saved": ("load",),
    "io.tables": ("read_table",),
    "report.folder": ("save",),
    "report.plot": ("plot",),
}

__all__ = [
    "AnalysisWarning", "Binary", "Continuous", "Count", "Cox", "CumulativeLogit", "CustomModel", "Design",
    "InputError", "Logistic", "NegativeBinomial", "Normal", "Ordinal", "Piecewise", "Posterior", "Prior", "Result",
    "Scenario", "SuccessRule", "TimeToEvent", "Trial", "UnsupportedError", "Weibull", "WinRatioPrior", "classical",
    "compare", "example", "fit", "imputation", "ipcw", "load", "operating_characteristics", "plot", "plugin",
    "predictive_check", "read_plan", "read_table", "run_study", "save", "vary_coarsening", "vary_horizon",
    "vary_models", "vary_prior",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
