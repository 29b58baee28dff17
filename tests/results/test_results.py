"""Results never change, their warnings have codes, and their intervals derive from their evidence at any level."""

import ast
import copy
import json
import pickle
import re
import runpy
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from pydantic import BaseModel, ValidationError
from scipy import stats
from trials import ROOT, pbc, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.pairs.statistics import STATISTICS, by_layer, overall

pytestmark = pytest.mark.xdist_group("posteriors")


@pytest.fixture(scope="module", params=["classical", "plugin", pytest.param("bayes", marks=pytest.mark.long)])
def result(request):
    if request.param == "bayes":
        return request.getfixturevalue("mixed_posterior")
    trial = trial_of(random_frame(3, n=120, coarsened=0.3), strata=["site"])
    return bp.classical(trial) if request.param == "classical" else bp.plugin(trial, bootstrap=60, workers=1)


def assert_frozen(thing, place):
    if isinstance(thing, BaseModel):
        for name, value in thing:
            with pytest.raises(ValidationError, match="frozen"):
                setattr(thing, name, value)
            assert_frozen(value, f"{place}.{name}")
    elif hasattr(thing, "__dataclass_fields__"):
        for name in thing.__dataclass_fields__:
            with pytest.raises(FrozenInstanceError):
                setattr(thing, name, None)
            assert_frozen(getattr(thing, name), f"{place}.{name}")
    elif isinstance(thing, np.ndarray):
        assert not thing.size or not thing.flags.writeable, place
    elif isinstance(thing, tuple) or hasattr(thing, "values"):
        assert not hasattr(thing, "__setitem__"), place
        for item in thing if isinstance(thing, tuple) else thing.values():
            assert_frozen(item, place)
    else:
        assert isinstance(thing, str | int | float | None), place


def test_no_part_of_a_result_can_be_edited(result, tmp_path):
    for each in (result, bp.load(bp.save(result, tmp_path).parent)):
        with pytest.raises(FrozenInstanceError):
            each.estimate = None
        assert_frozen(each.estimate, "estimate")
        assert_frozen(each.intervals, "intervals")


def test_editing_what_a_result_hands_out_leaves_it_alone(mixed_posterior):
    result = mixed_posterior.adding(analyses=[bp.vary_prior(mixed_posterior)])
    assert not mixed_posterior.sensitivity
    before, draws = json.dumps(result.to_dict()), result.estimate.evidence.step_one.copy()
    result.to_dict()["layers"][0].clear()
    result.success.clear()
    analysis = result.sensitivity.pop("priors")
    for table in (result.summary(), result.layers(), result.variance(), analysis.table, *analysis.tables.values()):
        table.iloc[:] = table.iloc[::-1].to_numpy()
    result.idata["working_model_uncertainty"]["plugin_win_ratio"].values[:] = 0
    assert json.dumps(result.to_dict()) == before
    assert np.array_equal(result.estimate.evidence.step_one, draws)


def test_results_and_trials_can_be_pickled_and_copied(result):
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert again.to_dict() == result.to_dict()
        assert [warning.code for warning in again.warnings] == [warning.code for warning in result.warnings]
    assert pickle.loads(pickle.dumps(pbc())).to_dict() == pbc().to_dict()


def test_a_warning_has_one_code_when_raised_kept_printed_and_saved(tmp_path):
    with pytest.warns(bp.AnalysisWarning, match="20 resamples are too few") as raised:
        result = bp.ipcw(pbc(), bootstrap=20, workers=1)
    assert [each.message.code for each in raised] == result.to_dict()["warning_codes"] == ["few_resamples"]
    assert pickle.loads(pickle.dumps(raised[0].message)).code == "few_resamples"
    for each in (result, bp.load(bp.save(result, tmp_path).parent)):
        assert [(warning.code, warning) for warning in each.warnings] == [("few_resamples", str(raised[0].message))]


def test_a_warning_saved_without_a_code_is_unknown():
    loaded = bp.load(ROOT / "tests" / "data" / "saved_by" / "6075e6c" / "ipcw.nc")
    assert {warning.code for warning in loaded.warnings} == {"unknown"}


def test_the_manual_lists_exactly_the_codes_that_exist():
    codes = {"unknown"}
    for path in (ROOT / "bayes_pwr").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Call(ast.Name("Caution") | ast.Attribute(attr="warn"), [ast.Constant(code), _]):
                    codes.add(code)
    # The bootstrap builds its codes from the names of its counts.
    codes |= {"failed_draws", "infinite_draws", "undefined_draws"}
    section = (
        (ROOT / "docs" / "results.md").read_text(encoding="utf-8").partition("## Warnings")[2].partition("\n## ")[0]
    )
    assert set(re.findall(r"^\| `(\w+)` \|", section, re.M)) == codes


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_intervals_of_any_level_derive_from_the_evidence(result, level, tmp_path):
    """Against NumPy's quantiles of the draws or replicates, and SciPy's normal limits."""
    evidence, tails = result.estimate.evidence, [(1 - level) / 2, (1 + level) / 2]
    for each in (result, bp.load(bp.save(result, tmp_path).parent)):
        found = each.estimate.intervals(level)
        if result.method == "classical":
            expected = np.exp(stats.norm.ppf(tails, np.log(result.win_ratio), result.intervals.win_ratio.log_sd))
        else:
            expected = np.quantile(np.exp(evidence.log_win_ratio), tails)
            net = (evidence.draws.win - evidence.draws.loss)[:, 1, 0]
            layer = found.strata[1].layers[0].net_benefit
            assert [layer.lower, layer.upper] == pytest.approx(np.quantile(net, tails))
        assert [found.win_ratio.lower, found.win_ratio.upper] == pytest.approx(expected)
        assert found.win_ratio.estimate == pytest.approx(result.win_ratio)


def test_every_word_takes_its_level_from_the_intervals(result, tmp_path):
    at_80 = type(result)(result.estimate, result.estimate.intervals(0.8))
    page = bp.save(at_80, tmp_path).read_text(encoding="utf-8")
    assert "80% c" in at_80.interpretation and "80% c" in page
    assert not re.findall(r"95% (?:c|int).*", page.replace("stable 95% interval", ""))
    assert bp.load(tmp_path).to_dict()["level"] == 0.8


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from a.b import _hidden", ["_hidden"]),
        ("def f(result): return result._record", ["_record"]),
        ("def f(result): return getattr(result, '_record')", ["_record"]),
        ("replace(result, _live=None)", ["_live"]),
        ("class B(A):\n def f(self): return self._inherited", ["_inherited"]),
        ("class A:\n def f(self, other):\n  self._own = other._own", []),
        ("point._replace(x=point.__class__)", []),
    ],
)
def test_the_rule_on_private_names(source, found):
    foreign_uses = runpy.run_path(str(ROOT / "tools" / "private_names.py"))["foreign_uses"]
    assert [name for _, name in foreign_uses(source)] == found


def test_every_statistic_says_which_values_it_can_take():
    """A Wald interval on the wrong scale looks like any other, so no statistic may go without one."""
    win, loss = np.random.default_rng(1).dirichlet(np.ones(5), 500)[:, :4].reshape(-1, 2, 2).swapaxes(0, 1)
    found = [*overall(win, loss).items(), *by_layer(win, loss).items()]
    assert {name for name, _ in found} == set(STATISTICS)
    for name, values in found:
        kind = "difference" if values.min() < 0 else "ratio" if values.max() > 1 else "share"
        assert STATISTICS[name].kind == ("unbounded" if values.min() < -1 else kind)
