"""What programs and files of a release can count on."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import release_files
import seeded
import surface
import xarray
from trials import DATA

import bayes_pwr as bp
from bayes_pwr.prediction.estimand import ESTIMANDS
from bayes_pwr.sensitivity.variants import default_variants
from bayes_pwr.simulation import runner
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.training import select_training

RELEASES = sorted((DATA / "saved_by").iterdir())
PINNED = json.loads((DATA / "seeded.json").read_text(encoding="utf-8"))


def by_name(path):
    return path.name


@pytest.mark.long
def test_no_released_name_has_gone():
    today, lists = surface.surface(), sorted((DATA / "surface").iterdir())
    assert [path.stem for path in lists] == [release.name for release in RELEASES]
    for path in lists:
        assert sorted(set(path.read_text(encoding="utf-8").splitlines()) - today) == [], path.stem


@pytest.mark.parametrize("file", sorted(DATA.rglob("*.nc")), ids=by_name)
def test_a_released_file_opens_and_saves_again_as_it_was(file, tmp_path):
    with xarray.open_dataset(file, group="bayes_pwr", engine="h5netcdf") as saved:
        content, arrays = json.loads(saved.attrs["result"]), saved.load()
    loaded = bp.load(file)
    assert loaded.to_dict() == content
    assert list(loaded.warnings) == content["warnings"]
    assert bp.save(loaded, tmp_path).stat().st_size
    with xarray.open_dataset(tmp_path / "draws.nc", group="bayes_pwr", engine="h5netcdf") as again:
        assert json.loads(again.attrs["result"]) == content
        assert again.equals(arrays)


@pytest.mark.parametrize("name", release_files.STUDIES)
@pytest.mark.parametrize("release", RELEASES, ids=by_name)
def test_a_released_checkpoint_resumes(release, name, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_run_batch", lambda *_: pytest.fail("a saved batch was run again"))
    table = release_files.STUDIES[name](shutil.copytree(release / name, tmp_path / name))
    expected = pd.read_csv(release / f"{name}.csv")
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False)


@pytest.mark.long
@pytest.mark.parametrize("method", seeded.METHODS)
@pytest.mark.parametrize("plan", seeded.PLANS)
def test_seeded_results_stay(plan, method):
    found, pinned = seeded.pinned(plan, method), PINNED[f"{plan} {method}"]
    if pinned is None:
        assert found is None
    elif method == "bayes":
        # NUTS takes another path on another processor. Allow 4 errors of the difference between two runs'
        # quantiles, each from 2,000 effective draws: sqrt(2 p (1 - p) / 2000) / density.
        for key, error in (("estimate", 0.040), ("lower", 0.085), ("upper", 0.085)):
            assert np.log(found[key]) == pytest.approx(np.log(pinned[key]), abs=4 * error * pinned["log_sd"])
    else:
        assert found == {key: pytest.approx(value, rel=1e-6) for key, value in pinned.items()}


@pytest.mark.parametrize("name", ["lognormal", "flexible"])
def test_a_custom_model_keeps_a_name_that_was_free_in_0_1(name, tmp_path):
    plan = bp.example("pbc", tmp_path)
    own = type("Own", (bp.CustomModel,), {"name": name})()
    # Only the custom model lacks a plug-in, so this refusal shows which one was chosen.
    with pytest.raises(bp.UnsupportedError, match=f"The {name} model has no maximum-likelihood fit"):
        bp.read_plan(plan, models=[own]).analyze(method="plugin", model=name, bootstrap=0)

    cohort = bp.read_plan(plan).trial().cohort
    fits = {e: Fit(own, select_training(cohort, e, "all"), {}) for e in range(2)}
    settings = SimpleNamespace(models=(own, own), history=False, shared_frailty=False, fit_on="all")
    main = SimpleNamespace(cohort=cohort, fits=fits, settings=settings, estimand=ESTIMANDS["conditional"])
    assert list(default_variants(main)["flexible, history"]["model"].values()) == [bp.Flexible()] * 2
