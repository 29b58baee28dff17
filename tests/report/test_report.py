"""Saved results, the HTML report and the CSV tables."""

import json
import os
import shutil

import pandas as pd
import pytest
from trials import DEATH, ROOT, pbc, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.report.canvas import render
from bayes_pwr.report.screen import show_in_full
from bayes_pwr.working_models.sampling import compat

pytestmark = pytest.mark.xdist_group("posteriors")

MARKUP = '<img src=x onerror="document.title=1"> [bold]$\\frac$[/x] {{ 7*7 }}'
FORMULA = "=HYPERLINK(1)"


def assert_whole(loaded, result):
    assert type(loaded) is type(result)
    assert loaded.to_dict() == result.to_dict()
    pd.testing.assert_frame_equal(loaded.layers(), result.layers())


@pytest.fixture(scope="module")
def saved(mixed_posterior, tmp_path_factory):
    analyses = [bp.vary_prior(mixed_posterior), bp.predictive_check(mixed_posterior)]
    analyses.append(bp.vary_coarsening(mixed_posterior, "score", treatment=[-1, 0], control=[0]))
    return bp.save(mixed_posterior, tmp_path_factory.mktemp("saved") / "result", sensitivity=analyses).parent, analyses


def test_a_posterior_comes_back_whole(saved, mixed_posterior):
    directory, analyses = saved
    loaded = bp.load(directory)
    assert_whole(loaded, mixed_posterior.adding(analyses=analyses))
    assert json.loads((directory / "result.json").read_text()) == loaded.to_dict()
    assert loaded.probability(1.3) == mixed_posterior.probability(1.3)
    for analysis in analyses:
        for name, table in analysis.tables.items():
            pd.testing.assert_frame_equal(loaded.sensitivity[analysis.kind].tables[name], table, check_exact=True)
    opened = compat.arviz().from_netcdf(directory / "draws.nc")
    for container in (loaded.idata, opened):
        assert container["posterior"]["layer_win"].equals(mixed_posterior.idata["posterior"]["layer_win"])
    with pytest.raises(bp.InputError, match="holds no subject's data"):
        bp.vary_horizon(loaded)


@pytest.mark.parametrize(
    "method",
    [
        bp.classical,
        lambda trial: bp.plugin(trial, bootstrap=0),
        lambda t: bp.ipcw(t, bootstrap=30),
        lambda t: bp.fit(t, pseudo_subjects=0),
    ],
)
def test_an_infinite_result_is_saved_and_restored(method, tmp_path):
    result = method(trial_of(pd.DataFrame({"arm": [1, 0] * 3, "t1": [2, 0.5] * 3, "d1": 1}), [DEATH]))
    assert "infinite" in bp.save(result, tmp_path).read_text(encoding="utf-8")
    assert_whole(bp.load(tmp_path / "draws.nc"), result)


@pytest.mark.parametrize("generation", [5, 6])
def test_format_1_opens_under_either_pymc(generation, tmp_path):
    """Written by `bayes-pwr sensitivity tests/data/saved.toml --out` under each PyMC generation."""
    loaded = bp.load(ROOT / "tests" / "data" / f"format_1_pymc_{generation}.nc")
    assert loaded.to_dict()["versions"]["pymc"].startswith(str(generation))
    assert float(loaded.idata["posterior"]["win_ratio"].median()) == pytest.approx(loaded.win_ratio)
    assert set(loaded.sensitivity) == {"models", "predictive", "priors", "coarsening", "horizon"}
    assert_whole(bp.load(bp.save(loaded, tmp_path).parent), loaded)


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    import h5py

    bp.save(bp.classical(pbc()), tmp_path)
    with h5py.File(tmp_path / "draws.nc", "r+") as file:
        file["bayes_pwr"].attrs["format_version"] = 99
    with pytest.raises(bp.InputError, match="newer bayes-pwr"):
        bp.load(tmp_path)
    (tmp_path / "draws.nc").write_bytes((tmp_path / "draws.nc").read_bytes()[:500])
    with pytest.raises(bp.InputError, match="damaged"):
        bp.load(tmp_path)


def test_writes_are_atomic_and_never_overwrite_unasked(tmp_path, monkeypatch, saved):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    earlier, result = shutil.copytree(saved[0], tmp_path / "out"), bp.classical(pbc())
    (earlier / "mine.txt").write_text("kept")
    before = contents()
    with pytest.raises(bp.InputError, match="already holds"):
        bp.save(result, earlier)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk_full)
        for target in (earlier, tmp_path / "new"):
            with pytest.raises(bp.InputError, match="No space"):
                bp.save(result, target, overwrite=True)
    assert contents() == before and not (tmp_path / "new").exists()
    bp.save(result, earlier, overwrite=True)
    assert bp.load(earlier).method == "classical"
    assert (earlier / "mine.txt").exists() and not list(earlier.rglob("sensitivity*"))


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    frame = random_frame(1, n=60, coarsened=0.3).replace({"arm": {1: FORMULA, 0: MARKUP}, "site": {"a": MARKUP}})
    layers = [bp.TimeToEvent(MARKUP, time="t1", status="d1"), bp.TimeToEvent(FORMULA, time="t2", status="d2")]
    posterior = bp.fit(trial_of(frame, layers, treatment=FORMULA, control=MARKUP, strata=["site"]), draws=100)
    analyses = [bp.predictive_check(posterior), bp.vary_coarsening(posterior, treatment=[1, 2], control=[1])]
    return bp.save(posterior, tmp_path_factory.mktemp("hostile"), sensitivity=analyses)


def test_users_text_stays_text(hostile, capsys):
    assert "<img src=x" not in hostile.read_text(encoding="utf-8")
    for path in (hostile.parent / "tables").iterdir():
        cells = pd.read_csv(path, dtype=str).stack().dropna()
        assert not cells.str.startswith("=").any()
    assert pd.read_csv(hostile.parent / "tables" / "arms.csv")["label"].tolist() == [f"'{FORMULA}", MARKUP]
    loaded = bp.load(hostile.parent)
    for shown in (loaded, *loaded.sensitivity.values()):
        assert "<table" in shown._repr_html_() and "<img" not in shown._repr_html_()
    show_in_full(loaded)
    assert MARKUP in capsys.readouterr().out
    assert render(bp.plot(loaded, "flow"), "png").startswith(b"\x89PNG")


def test_the_report_opens_offline_in_chromium(saved, hostile):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page, problems, requests = browser.new_page(), [], []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        expected = {
            saved[0] / "report.html": [
                "Estimand",
                "success rule",
                "Prior on the win ratio",
                "Sampler checks",
                "Departures",
                "seed = 1",
            ],
            hostile: [MARKUP, FORMULA],
        }
        for path, phrases in expected.items():
            page.goto(path.as_uri())
            assert all(phrase in page.inner_text("body") for phrase in phrases)
            assert page.evaluate("document.images.length > 5 && [...document.images].every(i => i.naturalWidth > 0)")
            assert page.title().startswith("Win ratio")
        browser.close()
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri() for path in expected]
