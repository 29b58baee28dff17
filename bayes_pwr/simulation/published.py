"""The paper's two tables beside our own values."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from bayes_pwr.inference.classical import classical
from bayes_pwr.inference.ipcw import ipcw
from bayes_pwr.inference.plugin import plugin
from bayes_pwr.inference.result import Result
from bayes_pwr.inference.strict_json import number
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.cox import Cox

# Li, Lei and Dong, tables 2 and 3: the estimate, the standard error of its logarithm, and the 95% limits.
PUBLISHED = {
    "pbc": {
        "classical": (1.04, 0.21, 0.68, 1.55), "plugin_cox": (1.06, 0.19, 0.76, 1.53),
        "plugin": (1.06, 0.20, 0.71, 1.55), "ipcw": (1.00, 0.21, 0.69, 1.61),
    },
    "hf_action": {
        "classical": (1.26, 0.12, 1.00, 1.60), "plugin_cox": (1.30, 0.13, 1.02, 1.72),
        "plugin": (1.30, 0.13, 1.03, 1.69), "ipcw": (1.25, 0.12, 0.99, 1.56),
    },
}  # fmt: skip


def beside_the_paper(
    name: str, trial: Trial, bootstrap: int, seed: int, workers: int | None, progress: bool
) -> pd.DataFrame:
    methods: dict[str, Callable[..., Result]] = {
        "classical": classical,
        "plugin_cox": partial(plugin, model=Cox()),
        "plugin": plugin,
        "ipcw": ipcw,
    }
    keys, rows = ("estimate", "log_sd", "lower", "upper"), []
    for method, published in PUBLISHED[name].items():
        ours = methods[method](trial, bootstrap=bootstrap, seed=seed, workers=workers, progress=progress).to_dict()[
            "win_ratio"
        ]
        paper = {f"paper_{key}": value for key, value in zip(keys, published, strict=True)}
        rows.append({"trial": name, "method": method} | paper | {key: number(ours[key]) for key in keys})
    return pd.DataFrame(rows)
