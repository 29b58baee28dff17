"""A whole result as one NetCDF file: ArviZ's groups for other tools, and one more for `load`."""

import io
import json
from pathlib import Path

import numpy as np

from bayes_pwr.errors import InputError
from bayes_pwr.files import file_errors
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.pairs.statistics import Tally, log
from bayes_pwr.posterior.containers import win_statistics
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.prediction.estimand import ESTIMANDS
from bayes_pwr.records import Json
from bayes_pwr.result_folders import undo_interrupted
from bayes_pwr.results.estimate import FORMAT_VERSION, Estimate
from bayes_pwr.results.evidence import Covariance, Draws, Evidence, Replicates
from bayes_pwr.results.intervals import Intervals
from bayes_pwr.results.look import InterimEstimate
from bayes_pwr.results.posterior_estimate import PosteriorEstimate
from bayes_pwr.results.result import Result
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.summarised import Summarised

FILE_NAME = "draws.nc"
_GROUP = "bayes_pwr"


def to_netcdf(result: Result) -> bytes:
    """Built in memory, because HDF5 can crash the process when a write to disk fails."""
    import xarray

    groups = win_statistics(result.estimate) if isinstance(result, Posterior) else {}
    named = result.estimate.evidence.arrays()
    arrays = {name: ([f"{name}_axis_{k}" for k in range(a.ndim)], a) for name, a in named.items()}
    attributes = {"format_version": FORMAT_VERSION, "result": json.dumps(result.to_dict(), allow_nan=False)}
    groups[_GROUP] = xarray.Dataset(arrays, attrs=attributes)
    buffer = io.BytesIO()
    xarray.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def load(path: str | Path) -> Result:
    """Restore a saved result.

    Parameters
    ----------
    path : str or Path
        The folder that `save` or `--out` wrote, or its draws.nc alone.

    Returns
    -------
    Result
        It is a `Posterior` or an `Interim` if one was saved.
    """
    import xarray

    with file_errors("read", Path(path)):
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        undo_interrupted(file.parent)
        if not file.is_file():
            raise InputError(f"There is no saved result at {file}.")
        file.open("rb").close()
    try:
        with xarray.open_dataset(file, group=_GROUP, engine="h5netcdf") as saved:
            version = int(saved.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(f"{file} has format {version}, from a newer bayes-pwr. Upgrade to open it.")
            return _restore(json.loads(saved.attrs["result"]), {str(name): saved[name].to_numpy() for name in saved})
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        remedy = f"Give the folder or its {FILE_NAME}."
        raise InputError(f"{file} is damaged, or is not a bayes-pwr result. {remedy}") from error


def _restore(content: Json, arrays: dict[str, np.ndarray]) -> Result:
    """The intervals stay as they were saved, whatever this version would make of the arrays."""
    intervals = Intervals(**content)
    level = intervals.level
    unit = content.get("time_unit")
    analyses = tuple(Sensitivity.restore(k, v, level, unit) for k, v in content.get("sensitivity", {}).items())
    pooling = np.array([stratum["weight"] for stratum in content["strata"]] or [1.0])
    draws = Tally(arrays.pop("win"), arrays.pop("loss"), pooling) if "win" in arrays else None
    if draws is not None and content["method"] == "bayes":
        from_subjects = ESTIMANDS[content["settings"]["estimand"]].keeps_observed
        parts: Json = content | {"evidence": Draws(draws, **arrays), "from_subjects": from_subjects}
        if "interim" in content:
            return Interim(InterimEstimate(**parts), intervals, analyses)
        return Posterior(PosteriorEstimate(**parts), intervals, analyses)
    strata = intervals.strata or [intervals]
    shares = np.nan_to_num([[(layer.win.estimate, layer.loss.estimate) for layer in s.layers] for s in strata])
    point = Tally(shares[..., 0], shares[..., 1], pooling)
    logs = arrays.get("log_win_ratio", np.empty(0))
    more = {name: values for name, values in arrays.items() if name != "log_win_ratio"}
    evidence: Evidence
    if "covariance" in arrays:
        evidence = Covariance(draws, logs, point, **more)
    elif content["interval"] == "U-statistic":
        evidence = Summarised(draws, logs, intervals)
    else:
        evidence = Replicates(draws, logs, point, float(log(np.array(intervals.win_ratio.estimate))), **more)
    return Result(Estimate(**content, evidence=evidence), intervals, analyses)
