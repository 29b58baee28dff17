"""Every name that a user's program can depend on, one to a line.

`python tests/surface.py > tests/data/surface/COMMIT.txt`, with a release first on the path, records that release's.
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import typer.main
import xarray

import bayes_pwr as bp
from bayes_pwr.cli import main

DATA = Path(__file__).parent / "data"
# A working model's other members are for those who write a family.
OF_MODELS = ("name", "build", "log_survival")


def arguments(name, thing):
    """A keyword may move; a positional argument may not. Neither may lose or change its default."""
    for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
        if parameter.name != "self":
            yield f"argument {name}({parameter.name})"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"position {name}({parameter.name}) {place}"
            if parameter.default is not parameter.empty:
                yield f"default {name}({parameter.name}) {parameter.default!r}"


def members(name, thing):
    for member in dir(thing):
        is_model = getattr(thing, "kinds", None) is not None
        if not member.startswith("_") and (member in OF_MODELS or not is_model):
            yield f"member {name}.{member}"
            found = getattr(thing if inspect.isclass(thing) else type(thing), member, None)
            if inspect.isfunction(found) or inspect.ismethod(found):
                yield from arguments(f"{name}.{member}", found)


def python_names():
    for name in bp.__all__:
        thing = getattr(bp, name)
        yield f"name {name}"
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            yield from (f"base {name} {base.__name__}" for base in thing.__mro__)
            continue
        if name not in ("Result", "Posterior"):
            yield from arguments(name, thing)
        if inspect.isclass(thing):
            yield from members(name, thing)


def flags():
    for name, command in typer.main.get_command(main.app).commands.items():
        for parameter in command.params:
            yield from (f"flag {name} {flag} {parameter.default}" for flag in parameter.opts)


def schema_keys(label, schema, definitions):
    schema = definitions[schema["$ref"].split("/")[-1]] if "$ref" in schema else schema
    yield from (f"{label} = {choice}" for choice in schema.get("enum", ()))
    for key, part in schema.get("properties", {}).items():
        yield f"{label}.{key}"
        if key not in schema.get("required", ()):
            yield f"{label}.{key} optional"
        yield from schema_keys(f"{label}.{key}", part, definitions)
    for part in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(part, dict):
            yield from schema_keys(label, part, definitions)


def file_keys():
    """The schemas are found by their own names, which are not public, wherever they live."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("bayes_pwr.")]
    classes = {name.lstrip("_"): found for module in modules for name, found in vars(module).items()}
    for label, name in (("plan", "PlanTable"), ("design", "DesignFile")):
        schema = classes[name].model_json_schema()
        yield from schema_keys(f"key {label}", schema, schema["$defs"])


def json_keys(label, content):
    if isinstance(content, dict):
        for key, value in content.items():
            yield f"{label}.{key}"
            yield from json_keys(f"{label}.{key}", value)
    elif isinstance(content, list):
        for value in content:
            yield from json_keys(label, value)


def columns(label, table):
    yield from (f"index {label} {name}" for name in table.index.names if name)
    yield from (f"column {label} {name}" for name in table)


def folder(label, path):
    for file in path.rglob("*.*"):
        name = file.relative_to(path).as_posix()
        yield f"file {label} {name}"
        if file.suffix == ".csv":
            yield from columns(f"{label} {name}", pd.read_csv(file))
        elif file.suffix == ".nc":
            for group, variables in xarray.open_groups(file, engine="h5netcdf").items():
                yield from (f"variable {label} {group} {variable}" for variable in variables.variables)


def command_json(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main.main([*map(str, words), "--json"])
    return json.loads(printed.getvalue())


def outputs(scratch):
    plan = bp.read_plan(DATA / "saved.toml")
    pbc = bp.read_plan(bp.example("pbc", scratch))
    stratified = pbc.trial().replace(strata=["sex"], covariates=["age"])
    comparison = bp.compare(stratified, bootstrap=20, draws=50)
    results = dict(comparison) | {"sensitivity": plan.sensitivity(plan.analyze())}
    analyses = results["sensitivity"].sensitivity
    for name, thing in {"Plan": plan, "Comparison": comparison, "Sensitivity": analyses["models"]}.items():
        yield from members(name, thing)
    for name, result in results.items():
        yield from json_keys(f"json {name}", result.to_dict())
        yield from folder(name, bp.save(result, scratch / name).parent)
        for table in ("summary", "layers", "strata", "coarsening"):
            yield from columns(f"{name}.{table}", getattr(result, table)())
    for table in ("contributions", "variance", "diagnostics", "priors", "borrowing"):
        yield from columns(f"posterior.{table}", getattr(results["sensitivity"], table)())
    yield from columns("comparison", comparison.summary())
    yield from (f"json comparison.{key}" for key in comparison.to_dict())
    yield from json_keys("json trial", stratified.to_dict())
    yield from json_keys("json check", command_json("check", DATA / "saved.toml"))
    study = ["--replicates", 2, "--draws", 20, "--workers", 1, "--quiet"]
    paper = ["--missing", 0.1, "--dropout", 0.1, "--methods", "classical,bayes"]
    yield from json_keys("json study", command_json("simulate", *paper, *study))
    yield from json_keys("json design", command_json("simulate", bp.example("design", scratch), "--sizes", 60, *study))


def surface():
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        return {*python_names(), *flags(), *outputs(Path(scratch)), *file_keys()}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
