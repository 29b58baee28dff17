"""Processes that are killed, folders that others can write to, threads, spreadsheets and other platforms."""

import csv
import io
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from trials import ROOT

import bayes_pwr as bp
from bayes_pwr.caches import folders
from bayes_pwr.cli import setup
from bayes_pwr.hushed import hushed
from bayes_pwr.report.spreadsheet import to_csv
from bayes_pwr.result_folders import undo_interrupted, write_together
from bayes_pwr.simulation import cluster
from bayes_pwr.working_models.sampling import compat

on_posix = pytest.mark.skipif(os.name == "nt", reason="needs signals and file modes")
OLD = {"a.json": b"old", "tables/b.csv": b"old", "only_old.csv": b"old"}
NEW = {"a.json": b"new", "tables/b.csv": b"new", "only_new.csv": b"new"}
KILLED_AT_A_MOVE = f"""
import os, pathlib, sys
from bayes_pwr import result_folders
move, left = result_folders._move, [int(sys.argv[2])]
def counted(source, target):
    move(source, target)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), 9)
result_folders._move = counted
result_folders.write_together(pathlib.Path(sys.argv[1]), {NEW!r}, {sorted(OLD | NEW)!r})
"""
BUSY_WORKERS = """
import time
from bayes_pwr.running import map_processes
list(map_processes(time.sleep, [0.2] * 2000, 2))
"""


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@on_posix
@pytest.mark.parametrize("moves", range(1, 7))
def test_a_kill_at_any_move_of_an_overwrite_is_undone(moves, tmp_path):
    write_together(tmp_path / "result", OLD, OLD)
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_A_MOVE, tmp_path / "result", str(moves)], check=False)
    assert killed.returncode == -signal.SIGKILL
    undo_interrupted(tmp_path / "result")
    assert contents(tmp_path / "result") == OLD and not list(tmp_path.rglob(".partial-*"))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@on_posix
@pytest.mark.long
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_workers_end_with_their_parent(name):
    with psutil.Popen([sys.executable, "-c", BUSY_WORKERS], stderr=subprocess.DEVNULL) as parent:
        try:
            assert wait_until(lambda: sum("LokyProcess" in " ".join(one.cmdline()) for one in parent.children()) == 2)
            children = parent.children(recursive=True)
        finally:
            parent.send_signal(getattr(signal, name))
    assert wait_until(lambda: not any(map(is_alive, children)))


@pytest.mark.parametrize("text", ["=1+1", "a\r=1+1", "a;=1+1", "a\n@SUM(1)", "a\t+1", " -1+1", 'a;"=1'])
@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_cell_or_header_of_a_csv_starts_a_formula(text, delimiter):
    written = to_csv(pd.DataFrame({"name": [text], text: ["x"]})).decode("utf-8-sig")
    cells = [cell for row in csv.reader(io.StringIO(written, newline=""), delimiter=delimiter) for cell in row]
    assert cells and not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


@on_posix
def test_a_cache_that_others_can_write_to_is_passed_over(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BAYES_PWR_CACHE", str(tmp_path))
    assert folders.cache_folder() == tmp_path
    tmp_path.chmod(0o777)
    assert folders.cache_folder() != tmp_path
    assert "other users can write to it" in capsys.readouterr().err
    of_another_user = os.stat_result((0o40700, 0, 0, 1, os.getuid() + 1, 0, 0, 0, 0, 0))
    assert folders.open_to_others(of_another_user) == "another user owns it"


def test_hushing_one_thread_leaves_the_others_and_the_filters_alone():
    inside, done = threading.Event(), threading.Event()

    def hush():
        with hushed():
            inside.set()
            done.wait()

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        before, thread = list(warnings.filters), threading.Thread(target=hush)
        thread.start()
        inside.wait()
        warnings.warn("heard", stacklevel=1)
        with hushed():
            done.set()
            thread.join()
            warnings.warn("hushed", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in raised] == ["heard"]


def test_no_module_sets_a_process_wide_warning_filter():
    calls = ("catch_warnings(", "simplefilter(", "filterwarnings(")
    sources = {file.name: file.read_text(encoding="utf-8") for file in (ROOT / "bayes_pwr").rglob("*.py")}
    assert [name for name, source in sources.items() if any(call in source for call in calls)] == []


def test_a_plan_of_deeply_nested_brackets(tmp_path):
    (tmp_path / "plan.toml").write_text("horizon = " + "[" * 2000 + "]" * 2000)
    # Which it is depends on the recursion limit, which some libraries raise.
    with pytest.raises(bp.InputError, match=r"nests its brackets too deeply|horizon cannot be \[{1,10}\.\.\."):
        bp.read_plan(tmp_path / "plan.toml")


def test_a_dask_worker_with_another_version_is_refused():
    with pytest.raises(bp.InputError, match=r"A Dask worker has other versions: numpy .* for 1.0 here"):
        cluster._checked(cluster._versions() | {"numpy": "1.0"}, abs, -1)


def test_paths_on_windows(monkeypatch):
    def on_another_drive(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    with monkeypatch.context() as windows:
        windows.setattr(os.path, "relpath", on_another_drive)
        windows.setattr(sys, "platform", "win32")
        seen, quoted = setup._as_seen_from(Path("plans"), Path("trial.csv")), setup._for_the_shell(Path("my plan.toml"))
    assert seen == Path("trial.csv").absolute() and quoted == '"my plan.toml"'


@pytest.mark.parametrize("shape", [0.5, 150.0, 1500.0])
def test_pareto_k_is_a_number_also_for_extreme_weights(shape):
    """Weights of U^-k have a Pareto tail of shape k."""
    log_weights = -shape * np.log(np.random.default_rng(1).random((1, 8000)))
    smoothed, k = compat.pareto_smooth(log_weights)
    assert np.exp(smoothed).sum() == pytest.approx(1)
    assert k[0] == pytest.approx(0.5, abs=0.2) if shape < 1 else k[0] > 10
    assert compat.pareto_smooth(log_weights[:, :20])[1][0] == np.inf
