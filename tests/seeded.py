"""Seeded results of every method on the plans in `models`, which a change to the structure must leave alone.

They are pinned, not known to be right. `python tests/seeded.py > tests/data/seeded.json` pins them anew.
"""

import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

from trials import ROOT, reference_file

import bayes_pwr as bp

PLANS = ("pbc", "mixed", "hf_action", "hf_action_recurrent")
METHODS = ("bayes", "plugin", "classical", "ipcw", "imputation")


def pinned(name, method):
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        data = reference_file("hfaction_cpx9.csv") if name.startswith("hf_action") else None
        plan = bp.example("mixed", scratch) if name == "mixed" else ROOT / "models" / f"{name}.toml"
        # As they were when pinned, naming no model.
        text = re.sub(r'(?m)^(history = true|model = "flexible")$', "", plan.read_text(encoding="utf-8"))
        if text != plan.read_text(encoding="utf-8"):
            (plan := Path(scratch, "plain.toml")).write_text(text, encoding="utf-8")
        try:
            found = bp.read_plan(plan, data=data).analyze(method=method, bootstrap=None if method == "bayes" else 40)
        except bp.UnsupportedError:
            return None
    content = found.to_dict()
    nets = [layer["net_benefit"]["estimate"] for layer in content["layers"]]
    return content["win_ratio"] | {"net_benefit_by_layer": nets}


if __name__ == "__main__":
    results = {f"{name} {method}": pinned(name, method) for name in PLANS for method in METHODS}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
