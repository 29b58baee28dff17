"""A whole result as one NetCDF file: ArviZ's groups for other tools, and one more for `load`."""

import io
import json
from pathlib import Path

from bayes_pwr.errors import InputError
from bayes_pwr.files import file_errors
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.record import FORMAT_VERSION
from bayes_pwr.inference.result import Result
from bayes_pwr.sensitivity.result import Sensitivity

FILE_NAME = "draws.nc"
_GROUP = "bayes_pwr"


def to_netcdf(result: Result) -> bytes:
    """Built in memory, because HDF5 can crash the process when a write to disk fails."""
    import xarray

    groups = result._datasets() if isinstance(result, Posterior) else {}
    arrays = {name: ([f"{name}_axis_{k}" for k in range(a.ndim)], a) for name, a in result._arrays.items()}
    attributes = {"format_version": FORMAT_VERSION, "result": json.dumps(result.to_dict(), allow_nan=False)}
    groups[_GROUP] = xarray.Dataset(arrays, attrs=attributes)
    buffer = io.BytesIO()
    xarray.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def load(path: str | Path) -> Result:
    """Restore a result from the folder that `save` or `--out` wrote, or from its draws.nc alone."""
    import xarray

    with file_errors("read", Path(path)):
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        if not file.is_file():
            raise InputError(f"There is no saved result at {file}.")
        file.open("rb").close()
    try:
        with xarray.open_dataset(file, group=_GROUP, engine="h5netcdf") as saved:
            version = int(saved.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(f"{file} has format {version}, from a newer bayes-pwr. Upgrade to open it.")
            record, arrays = (
                json.loads(saved.attrs["result"]),
                {str(name): saved[name].to_numpy() for name in saved},
            )
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{file} is damaged, or is not a bayes-pwr result. Give the folder or its {FILE_NAME}."
        ) from error
    analyses = [Sensitivity._from_dict(kind, saved) for kind, saved in record.pop("sensitivity", {}).items()]
    return (Posterior if record["method"] == "bayes" else Result)(record, arrays)._with_sensitivity(analyses)
