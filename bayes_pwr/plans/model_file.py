"""Loading a user's own working models from a Python file that they name on the command line."""

import runpy
from pathlib import Path

from bayes_pwr import process
from bayes_pwr.errors import InputError
from bayes_pwr.files import file_errors
from bayes_pwr.working_models.custom.base import Custom
from bayes_pwr.working_models.joint import JointModel


def load_models(path: Path) -> list[Custom | JointModel]:
    """An instance of each custom or joint model in the file. This runs the file."""
    with file_errors("read", path):
        if not path.is_file():
            raise InputError(f"There is no model file {path}.")
    process.is_ours = False
    try:
        namespace = runpy.run_path(str(path))
        models = [member() for member in namespace.values() if _is_custom_model_class(member)]
    except Exception as error:
        raise InputError(f"{path.name} failed with {type(error).__name__}: {error}") from error
    if not models:
        bases = "CustomTime, CustomCount, CustomScore, CustomGrade, CustomModel or JointModel"
        raise InputError(f"{path.name} defines no subclass of bayes_pwr's {bases}.")
    return models


def _is_custom_model_class(member: object) -> bool:
    if not (isinstance(member, type) and issubclass(member, Custom | JointModel)):
        return False
    is_imported_base = member.__module__.startswith("bayes_pwr.")
    return not is_imported_base
