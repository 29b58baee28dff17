"""What a design implies, and its first size by formula."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import bayes_pwr as bp
from bayes_pwr.simulation import search
from bayes_pwr.simulation.first_size import first_size_of

DEATH = {"name": "death", "type": "time", "terminal": True, "hazard": 0.5, "hazard_ratio": 0.8}
SCORE = {"name": "score", "type": "continuous", "better": "higher", "sd": 2, "mean_difference": 0.5}
OF_DEATH = bp.Design(horizon=1, layers=[DEATH])
# A pair ties if both survive, and otherwise the control dies first at odds of 1 to the hazard ratio.
TIES = np.exp(-0.5 - 0.4)
FILE = 'horizon = 1\n[[layers]]\nname = "death"\ntype = "time"\nhazard = 0.5\nhazard_ratio = 0.8\n'


def test_the_formula_by_hand():
    # 4 × 1.1 × (1.95996 + 1.28155)² / (3 × 0.25 × 0.9 × log² 1.25) = 1,375.5.
    assert bp.first_size(1.25, 0.1, power=0.9) == 1376
    # 4 × (1.64485 + 0.84162)² / (3 × 2/9 × log² 0.8) = 744.99.
    assert bp.first_size(1, 0, type_i_error=0.05, allocation=2 / 3, above=0.8) == 745


def test_what_a_design_implies_has_a_closed_form():
    implied = bp.Design(horizon=1, layers=[DEATH, SCORE], dropout=0.3).implied()
    of_death = [(1 - TIES) / 1.8, 0.8 * (1 - TIES) / 1.8, TIES]
    higher = ndtr(0.25 / np.sqrt(2))
    of_score = [TIES * higher, TIES * (1 - higher), 0]
    of_all = [of_death[0] + of_score[0], of_death[1] + of_score[1], 0]
    assert implied[["win", "loss", "tie"]].to_numpy() == pytest.approx(np.array([of_death, of_score, of_all]), abs=2e-3)
    assert implied.loc["all layers", "win_ratio"] == pytest.approx(of_all[0] / of_all[1], abs=0.01)


@pytest.mark.parametrize(
    ("rule", "above"),
    [
        ({}, 1),
        ({"measure": "win_odds"}, 1),
        ({"above": 0.9}, 0.9),
        ({"measure": "net_benefit", "above": -0.05}, (0.95 - TIES) / (1.05 - TIES)),
    ],
)
def test_a_designs_size_is_the_formulas_at_its_truth(rule, above):
    expected = bp.first_size(1.25, TIES, above=above)
    assert first_size_of(OF_DEATH, bp.SuccessRule(**rule), 0.8) == pytest.approx(expected, rel=0.06)


def test_no_size_shows_what_is_not_so():
    assert first_size_of(OF_DEATH, bp.SuccessRule(above=1.5), 0.8) is None
    assert first_size_of(OF_DEATH, bp.SuccessRule(layer="death"), 0.8) is None
    for better in ("later", "earlier"):
        without_effect = bp.Design(horizon=1, layers=[DEATH | {"hazard_ratio": 1, "better": better}])
        assert first_size_of(without_effect, bp.SuccessRule(), 0.8) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"win_ratio": 0.9}, "must exceed"),
        ({"ties": 10}, "`ties`"),
        ({"ties": -0.1}, "`ties`"),
        ({"power": 80}, "`power`"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(bp.InputError, match=message):
        bp.first_size(**{"win_ratio": 1.25, "ties": 0.1} | arguments)


def test_the_command_gives_it_and_a_search_without_a_size_starts_there(run, monkeypatch):
    Path("design.toml").write_text(FILE)
    (found,) = json.loads(run("size", "design.toml", "--power", "0.9", "--json").out)["sizes"]
    assert found["n"] == pytest.approx(bp.first_size(1.25, TIES, power=0.9), rel=0.06)

    def report_the_size(plan, n):
        raise bp.InputError(f"Began at {n}.")

    monkeypatch.setattr(search, "_simulated_power", report_the_size)
    outcome = run("simulate", "design.toml", "--power", "0.9")
    assert f"{found['n']:,} subjects for a power of 90%" in outcome.out
    assert f"Began at {found['n'] + found['n'] % 2}." in outcome.err
    assert "Began at 100." in run("simulate", "design.toml", "--power", "0.9", "--sizes", "100").err
