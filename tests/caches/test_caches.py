"""Compiled code is kept on disk, and whatever happens to it there changes no result."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import time
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import trials
from numba.core.compiler import CompileResult

import bayes_pwr as bp
from bayes_pwr import process
from bayes_pwr.caches import fingerprint, notice, store, tested_versions
from bayes_pwr.caches.internals.portable import portable
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.entries import by_block
from bayes_pwr.plans.model_file import load_models
from bayes_pwr.prediction.joint_training import JointTraining
from bayes_pwr.working_models.sampling import compat, program
from bayes_pwr.working_models.sampling.sampler import Sampling, sample_posterior
from bayes_pwr.working_models.training import select_training

SAMPLING = Sampling(50, 2, 50)
DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "one bit": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_PWR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def weibull_graph():
    return bp.Weibull().graph(select_training(trials.pbc().cohort, 0, "all"))


def regroup():
    """With a new dispatcher, as in a new process. Returns whether it had to compile."""
    dispatcher = kernel()(by_block.py_func)
    assert dispatcher(np.array([2, 0, 1]), np.array([0, 1, 1]), 2).tolist() == [0, 2, 1]
    return not dispatcher.stats.cache_hits


def test_a_kernel_is_compiled_again_only_if_its_file_is_damaged(folder):
    assert regroup() and not regroup()
    (file,) = folder.iterdir()
    file.write_bytes(DAMAGE["one bit"](file.read_bytes()))
    assert regroup() and not regroup()


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_a_kernel_is_compiled_if_numba_has_renamed_what_keeps_it(name, folder, monkeypatch):
    if name == "_rebuild":
        regroup()
    monkeypatch.delattr(CompileResult, name)
    assert regroup()
    assert len(list(folder.glob("*"))) == (name == "_rebuild")


@pytest.mark.parametrize(
    ("versions", "switch", "reason"),
    [
        ({}, "1", "BAYES_PWR_NO_CACHE is set"),
        ({"numba": "0.69.0rc1"}, "0", "has not been tested with numba 0.69.0rc1"),
        ({"numba": "0.59.1"}, "", "has not been tested with numba 0.59.1"),
        ({"nutpie": "1.0"}, "", "has not been tested with nutpie 1.0"),
    ],
)
def test_code_is_neither_read_nor_kept_if_switched_off_or_untested(
    versions, switch, reason, folder, monkeypatch, capsys
):
    regroup()
    kept = {file: file.read_bytes() for file in folder.iterdir()}
    installed = tested_versions.installed_version
    monkeypatch.setattr(tested_versions, "installed_version", lambda name: versions.get(name) or installed(name))
    monkeypatch.setenv("BAYES_PWR_NO_CACHE", switch)
    monkeypatch.setattr(notice, "_said", False)
    monkeypatch.setattr(notice, "_wanted", False)
    notice.show(True)
    assert regroup() and program._key(weibull_graph()) is None
    assert {file: file.read_bytes() for file in folder.iterdir()} == kept
    (line,) = capsys.readouterr().err.splitlines()
    assert "Every run will" in line and reason in line


def test_a_kernel_is_compiled_if_numba_has_moved_a_private_module(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "bayes_pwr.caches.internals.kept_kernel", None)
    assert regroup() and regroup() and not folder.exists()


def test_the_tests_install_no_release_past_those_whose_code_is_kept():
    project = tomllib.loads((trials.ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for library, (first, last) in tested_versions.TESTED.items():
        assert f"{library}>={first[0]}.{first[1]}" in project["dependencies"]
        assert f"{library}<{last[0]}.{last[1] + 1}" in project["optional-dependencies"]["dev"]


def test_an_entry_that_names_a_lost_class_is_absent(folder):
    store.save("a", b"cno_such_module\nThing\n.")
    assert store.load("a") is None


def test_a_users_code_never_meets_the_stand_in_for_arviz(monkeypatch):
    """A user's code runs in their own program, in a worker, or from a model file. Only the last is in our process."""
    assert not process.is_ours
    monkeypatch.setattr(process, "is_ours", True)
    load_models(trials.ROOT / "models" / "log_logistic.py")
    assert not process.is_ours

    real = compat.arviz()
    monkeypatch.delitem(sys.modules, "arviz")
    with compat._arviz_put_off():
        stand_in = sys.modules["arviz"]
    assert "arviz" not in sys.modules and stand_in.__version__ == real.__version__
    monkeypatch.setattr(compat, "_arviz_put_off", pytest.fail)
    monkeypatch.setattr(compat, "import_module", lambda name: name)
    assert compat.nutpie.__wrapped__() == "nutpie"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_absent(damage, folder):
    store.save("a", pickle.dumps(list(range(100))))
    assert store.load("a") == list(range(100))
    (file,) = folder.iterdir()
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert store.load("a") is None


def test_an_entry_under_another_name_is_absent(folder):
    store.save("a", pickle.dumps(1))
    shutil.copy(folder / "a.compiled", folder / "b.compiled")
    assert store.load("b") is None


def test_a_folder_that_cannot_be_written_keeps_nothing_and_the_notice_says_so_once(folder, monkeypatch, capsys):
    folder.touch()
    store.save("a", pickle.dumps(1))
    assert store.load("a") is None
    monkeypatch.setattr(notice, "_said", False)
    monkeypatch.setattr(notice, "_wanted", True)
    notice.compiling(), notice.compiling()
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{folder} cannot be written. Set BAYES_PWR_CACHE" in line


def test_only_entries_that_have_long_gone_unused_are_removed(folder):
    for key in ("used", "unused"):
        store.save(key, pickle.dumps(1))
    (folder / "notes.txt").touch()
    for file in folder.iterdir():
        os.utime(file, (time.time() - 91 * 24 * 3600,) * 2)
    store.load("used")
    store.save("new", pickle.dumps(1))
    assert {file.stem for file in folder.iterdir()} == {"used", "new", "notes"}


def test_a_models_key_follows_the_libraries_the_settings_and_the_shapes(monkeypatch):
    graph = weibull_graph()
    keys = [program._key(graph), program._key(replace(graph, fixed={**graph.fixed, "more": 1.0}))]
    for name, value in (("PYTENSOR_FLAGS", "floatX=float32"), ("NUMBA_OPT", "1")):
        monkeypatch.setenv(name, value)
        keys.append(program._key(graph))
    for library in ("numpy", "scipy", "numba", "llvmlite", "pymc", "pytensor", "nutpie"):
        version = fingerprint._version
        monkeypatch.setattr(fingerprint, "_version", lambda name, v=version, it=library: v(name) + "1" * (name == it))
        keys.append(program._key(graph))
    assert None not in keys and len(set(keys)) == len(keys)
    assert program._key(replace(graph, declare=regroup)) is None


def test_a_key_follows_imported_source_and_there_is_none_once_that_changes_under_a_process(tmp_path, monkeypatch):
    package = shutil.copytree(trials.ROOT / "bayes_pwr", tmp_path / "bayes_pwr", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(fingerprint, "_PACKAGE", package)
    monkeypatch.setattr(fingerprint, "_file_of", fingerprint._file_of.__wrapped__)

    def digest(loaded):
        monkeypatch.setattr(fingerprint, "_LOADED", loaded)
        return fingerprint._source_digest.__wrapped__("bayes_pwr.working_models.families.flexible")

    digests = [digest(np.inf)]
    # Imported by name, through another module, as a module, and not at all.
    for name in ("working_models/families/frailty.py", "pairs/rule.py", "working_models/newton.py", "cli/main.py"):
        (package / name).write_bytes((package / name).read_bytes() + b"\n")
        digests.append(digest(np.inf))
    assert len(set(digests)) == 4 and digests[-1] == digests[-2]
    assert digest(0) is None


def graphs():
    frame = trials.random_frame(1, n=120, coarsened=0.3, decimals=2)
    layers = [
        trials.DEATH,
        bp.Count("count", column="count", exposure="exposure", better="lower"),
        bp.Continuous("score", column="score", better="higher"),
        bp.Ordinal("grade", column="grade", better="lower"),
    ]
    cohort = trials.trial_of(frame, layers, covariates=["x"]).cohort
    families = [(0, bp.Weibull()), (0, bp.Piecewise()), (0, bp.LogNormal()), (0, bp.Flexible())]
    families += [(1, bp.NegativeBinomial()), (1, bp.Flexible().for_kind("count")), (2, bp.Normal(df=4))]
    families += [(3, bp.CumulativeLogit())]
    yield from (model.graph(select_training(cohort, e, "all")) for e, model in families)
    model, training = JointTraining(cohort, {2: bp.Flexible().for_kind("continuous")}, [2], False).tasks(1)[2]
    yield model.graph(training)


@pytest.mark.long
@pytest.mark.parametrize("graph", list(graphs()), ids=lambda graph: type(graph.model).__name__)
@pytest.mark.both_pythons
def test_every_family_is_kept(graph):
    """It is kept only if its copy computes exactly what the original does."""
    sample_posterior(graph, SAMPLING, 1, 1)
    assert program._stored(graph) is not None


@pytest.mark.long
@pytest.mark.both_pythons
def test_a_kept_model_gives_the_draws_of_nutpies_own_and_holds_no_data(monkeypatch):
    graph = weibull_graph()
    direct = program.compat.nutpie().compile_pymc_model
    with program.compat.reproducible_compilation():
        own = direct(graph.build(program.compat.pymc()))
    kept = sample_posterior(graph, SAMPLING, 3, 2).parameters
    stored = program._stored(graph)
    fits = []
    for model in (own, stored.model):
        monkeypatch.setitem(program._in_memory, graph.key, program.Program(model, stored.names))
        fits.append(sample_posterior(graph, SAMPLING, 3, 2).parameters)
    for name, draws in kept.items():
        assert np.array_equal(draws, fits[0][name]) and np.array_equal(draws, fits[1][name])
    content = store._file(program._key(graph)).read_bytes()
    assert not any(value.tobytes() in content for value in graph.subjects["log_time"])
    assert portable(replace(own, initial_point_func=lambda seed: np.zeros(own.n_dim))) is None


@pytest.mark.long
@pytest.mark.both_pythons
def test_a_model_gives_the_same_draws_when_no_code_is_kept(monkeypatch):
    kept = sample_posterior(weibull_graph(), SAMPLING, 3, 2).parameters
    monkeypatch.setenv("BAYES_PWR_NO_CACHE", "1")
    monkeypatch.setattr(program, "_in_memory", {})
    afresh = sample_posterior(weibull_graph(), SAMPLING, 3, 2).parameters
    assert all(np.array_equal(draws, afresh[name]) for name, draws in kept.items())


@pytest.mark.long
@pytest.mark.both_pythons
def test_the_command_imports_neither_pymc_nor_arviz_once_compiled_and_prints_the_same(run):
    expected = run("analyze", bp.example("pbc", "demo"), "--json").json
    call = [sys.executable, "-X", "importtime", "-m", "bayes_pwr", "analyze", "demo/pbc.toml", "--json"]
    outcome = subprocess.run(call, capture_output=True, text=True, check=True)
    imported = {line.rpartition(" ")[2] for line in outcome.stderr.splitlines()}
    assert json.loads(outcome.stdout) == expected
    assert "nutpie.sample" in imported and not imported & {"pymc", "pytensor", "arviz", "scipy.stats"}


@pytest.mark.long
def test_runs_that_fill_share_and_repair_one_folder_agree(tmp_path):
    """Two processes at once on a folder whose model is damaged; then a third, which must not even import PyMC."""
    script = (
        "import sys, trials, unchecked; posterior = unchecked.fit(trials.pbc(), draws=50, tune=50, progress=True);"
        "print(posterior.to_dict()['win_ratio'], 'pymc' in sys.modules)"
    )

    def start(**settings):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes)

    expected = start().communicate()[0].rpartition(" ")[0]
    folder = shutil.copytree(store.cache_folder(), tmp_path / "cache", ignore=shutil.ignore_patterns(".*"))
    file = folder / store._file(program._key(weibull_graph())).name
    file.write_bytes(DAMAGE["one bit"](file.read_bytes()))
    together = [process.communicate() for process in [start(BAYES_PWR_CACHE=str(folder)) for _ in range(2)]]
    assert [out.rpartition(" ")[0] for out, _ in together] == [expected] * 2 and "estimate" in expected
    assert max(err.count("Compiling for this machine") for _, err in together) == 1
    out, err = start(BAYES_PWR_CACHE=str(folder)).communicate()
    assert out == f"{expected} False\n" and "Compiling" not in err
