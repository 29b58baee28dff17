"""The plans of docs/recipes.md, on trials that no working model generated."""

import numpy as np
import pytest
from recipe_trials import RECIPES, RecipeTrial

import bayes_pwr as bp

pytestmark = pytest.mark.parametrize("name", RECIPES)


def test_a_recipe_reads_without_a_warning_and_gives_a_classical_result(name, run, tmp_path):
    path, _ = RecipeTrial(name, 400).write(tmp_path, np.random.default_rng(1))
    checked = run("check", path, "--json").json
    assert checked["warning_codes"] == [] and checked["disagreements"] == []
    found = run("analyze", path, "--method", "classical", "--json").json
    assert all(layer["win"]["estimate"] > 0 for layer in found["layers"])
    assert f"By {checked['horizon']:g} {checked['time_unit']}" in found["interpretation"]


@pytest.mark.long
def test_a_recipes_posterior_is_near_what_its_subjects_would_have_given(name, run, tmp_path):
    """Within three SDs of what the posterior says that the lost outcomes leave open.

    One trial can show a misread plan or a gross error, but not a small bias. The validation page measures that.
    """
    path, whole = RecipeTrial(name, 400).write(tmp_path, np.random.default_rng(2))
    found = run("analyze", path, "--out", "result", "--json").json
    assert found["diagnostics"]["ok"] and found["working_models"]
    left_open = sum(part["variance"] for part in found["variance"] if part["source"] != "sampling")
    assert abs(np.log(found["win_ratio"]["estimate"] / whole)) < 3 * np.sqrt(left_open)
    assert bp.load("result").to_dict() == found
