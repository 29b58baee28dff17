"""Published data sets against values computed outside this package."""

import numpy as np
import pytest
import unchecked
from trials import ROOT, hf_action, pbc, reference_file, shares

import bayes_pwr as bp

# A literal pair-by-pair evaluation in R with survival 3.5-3 (survreg, coxph with Efron ties and basehaz,
# a Poisson glm on the cuts): the win ratio, then wins and losses by layer.
LITERAL_R = {
    ("pbc", "classical"): (1.042083199, [0.236971889, 0.028645405], [0.220080552, 0.034810127]),
    ("pbc", "ipcw"): (1.002210009,),
    ("pbc", "weibull"): (1.041182307, [0.27109207, 0.024544167], [0.257463057, 0.02647976]),
    ("pbc", "cox"): (1.042958416, [0.267135499, 0.024685028], [0.253487764, 0.026312967]),
    ("pbc", "piecewise"): (1.043358309, [0.273452805, 0.024053455], [0.259165884, 0.02597706]),
    ("hf_action", "classical"): (1.264061708, [0.189493433, 0.306058934], [0.119876393, 0.272155391]),
    ("hf_action", "ipcw"): (1.246966094,),
    ("hf_action", "weibull"): (1.304514657, [0.32453852, 0.236334082], [0.215245323, 0.214702014]),
    ("hf_action", "cox"): (1.29442953, [0.307582221, 0.249694426], [0.203918617, 0.226600492]),
    ("hf_action", "piecewise"): (1.302879807, [0.319472584, 0.240415411], [0.211704446, 0.218026671]),
}
CUTS = {"pbc": [1000, 1500], "hf_action": [6, 12, 24]}
TRIALS = {"pbc": pbc, "hf_action": hf_action}


def analyse(name, method, bootstrap=0):
    trial = TRIALS[name]()
    if method in ("classical", "ipcw"):
        return getattr(bp, method)(trial, bootstrap=bootstrap)
    model = {"weibull": bp.Weibull(), "cox": bp.Cox(), "piecewise": bp.Piecewise(cuts=CUTS[name])}[method]
    return unchecked.plugin(trial, model=model, bootstrap=bootstrap, workers=1)


def assert_matches(result, expected):
    assert result.win_ratio == pytest.approx(expected[0], abs=1e-8)
    if expected[1:]:
        np.testing.assert_allclose(shares(result), expected[1:], atol=1e-8)


@pytest.mark.parametrize(("name", "method"), LITERAL_R)
def test_estimates_match_r(name, method):
    assert_matches(analyse(name, method), LITERAL_R[name, method])


@pytest.mark.parametrize(
    ("name", "method", "paper"),
    [  # Li, Lei and Dong, tables 2 and 3
        ("pbc", "classical", 0.21), ("pbc", "cox", 0.19), ("pbc", "weibull", 0.20), ("pbc", "ipcw", 0.21),
        ("hf_action", "classical", 0.12), ("hf_action", "cox", 0.13), ("hf_action", "weibull", 0.13),
        ("hf_action", "ipcw", 0.12),
    ],
)  # fmt: skip
@pytest.mark.long
def test_bootstrap_standard_errors_match_the_paper(name, method, paper):
    assert analyse(name, method, 500).to_dict()["win_ratio"]["log_sd"] == pytest.approx(paper, abs=0.025)


def test_hf_action_coarsening_is_the_papers():
    trial = hf_action()
    counts = trial.coarsening().groupby("layer").sum(numeric_only=True)
    assert trial.horizon == pytest.approx(48.39, abs=0.005)
    assert counts.loc["death", "censored"] == 310
    # The paper's 105 include those who died without a hospitalisation.
    assert counts.loc["hospitalisation", ["censored", "ended_by_terminal"]].sum() == 105
    assert any("time 0" in note for note in unchecked.plugin(trial, bootstrap=0).notes)


def test_log_bilirubin_gives_the_known_pbc_value():
    trial = pbc(covariates=["age", "sex", "log(bili)", "albumin", "edema"])
    assert unchecked.plugin(trial, bootstrap=0).win_ratio == pytest.approx(1.055, abs=5e-4)  # the same R evaluation


def test_prodige_matches_buysetest():
    layers = [
        bp.TimeToEvent("survival", time="OS", status="statusOS", margin=2),
        bp.Ordinal("toxicity", column="toxicity", levels=[1, 2, 3, 4, 5, 6], better="lower"),
    ]
    trial = bp.Trial(
        bp.read_table(reference_file("prodige.csv")),
        arm="treatment",
        treatment="T",
        control="C",
        layers=layers,
    )
    # BuyseTest 3.3.9, Gehan scoring
    assert_matches(bp.classical(trial), (0.814483404, [0.206745371, 0.163280982], [0.177000981, 0.277307051]))


def test_mixed_strata_match_buysetest():
    layers = [
        bp.TimeToEvent("event", time="Y_1", status="Delta_1", margin=0.1),
        bp.Continuous("first score", column="Y_2", better="higher", margin=0.1),
        bp.Continuous("second score", column="Y_3", better="higher"),
    ]
    frame = bp.read_table(reference_file("data_mix_stratum.csv"))
    trial = bp.Trial(frame, arm="arm", treatment="A", control="B", strata=["stratum"], layers=layers)
    # BuyseTest 3.3.9, Gehan scoring, CMH pooling
    expected = (2.266816441, [0.440440718, 0.221740977, 0.031709891], [0.076270274, 0.129081278, 0.100756862])
    assert_matches(bp.classical(trial), expected)


def test_adtte_from_the_transport_file_matches_r():
    trial = bp.Trial(
        bp.read_table(reference_file("adtte.xpt")), layout="adtte", arm="TRTP", treatment="Xanomeline High Dose",
        control="Placebo", horizon=180, layers=[bp.TimeToEvent("dermatologic event", paramcd="TTDE")],
    )  # fmt: skip
    assert_matches(bp.classical(trial), (0.22160408, [0.132336656], [0.59717608]))  # literal evaluation in R
    assert any("Xanomeline Low Dose" in note for note in trial.notes)


def test_the_shipped_plans_describe_these_analyses():
    assert bp.read_plan(ROOT / "models" / "pbc.toml").trial().to_dict() == pbc(time_unit="days").to_dict()
    for name in ("hfaction_cpx9.csv", "hfaction_cpx9.rda"):
        plan = bp.read_plan(ROOT / "models" / "hf_action.toml", data=reference_file(name))
        assert plan.trial().to_dict()["data_hash"] == hf_action().to_dict()["data_hash"]
        assert_matches(
            plan.analyze(method="plugin", model="piecewise", bootstrap=0), LITERAL_R["hf_action", "piecewise"]
        )
