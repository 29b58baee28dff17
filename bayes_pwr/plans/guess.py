"""What a data file's columns seem to mean. Whatever their names and values do not support becomes a question."""

import pandas as pd

from bayes_pwr.errors import quoted
from bayes_pwr.plans.guess_layout import guess_layout
from bayes_pwr.plans.sketch import HARM, GuessedLayer, Sketch, fits, folded, ranked
from bayes_pwr.trial.subjects.ids import ID_NAMES, SITE_NAMES

_PLANNED_ARMS = ("trtp", "trt01p", "arm", "trtpn|trt01pn|armcd")
_NAMED_ARM = r"(trt|treat|treatment|rx|arm)([ ._]?(ab|arm|group|grp))?"
_ARMS = (*_PLANNED_ARMS, _NAMED_ARM, r"(trt|treat|rx|group|arm|actarm).*")
_AS_TREATED = r"trtan?|trt\d+an?|act.*"
_CONTROL = r".*(placebo|pbo|control|usual|standard|sham).*|ctrl"
_CODED_ARMS = ({"0": "1"}, {"c": "t"}, {"no": "yes"})  # control: treatment
# No more than this share of subjects move from one site to another.
_MOVED_SITE = 0.2
_BENEFIT = r".*(respon|recover|discharg|improv|resol|remiss|heal|cure|wean|clear|engraft|success).*"


def guess_plan(frame: pd.DataFrame) -> Sketch:
    """Guess the arms, the id, the layout and the layers of a table."""
    sketch = Sketch(frame)
    _arms(sketch)
    _id(sketch)
    guess_layout(sketch)
    if sketch.data.get("layout") != "hce" and not sketch.visits:
        _hierarchy(sketch)
    return sketch


def _id(sketch: Sketch) -> None:
    """With the site, if ids recur from one site to another."""
    id_ = next(iter(ranked(ID_NAMES, sketch.columns)), None)
    if id_ is None:
        return
    sketch.data["id"], ids = id_, pd.Series(sketch.columns[id_].texts())
    for site in ranked([SITE_NAMES], sketch.columns):
        sites_of_an_id = pd.Series(sketch.columns[site].texts()).replace("", None).groupby(ids).nunique()
        if (sites_of_an_id > 1).mean() > _MOVED_SITE:
            sketch.data["id"] = [site, id_]
            return


def _arms(sketch: Sketch) -> None:
    candidates = ranked(_ARMS, sketch.few)
    if not candidates:
        sketch.ask("Which column holds the randomised arm, and which are its two values?")
        return
    arm = candidates[0]
    labels = sketch.values[candidates[0]]
    if fits(_AS_TREATED, arm):
        sketch.ask(f"'{arm}' is the treatment received. Is there a column for the arm as randomised?")
    elif not fits("|".join(_PLANNED_ARMS), arm) and (len(candidates) > 1 or not fits(_NAMED_ARM, arm)):
        sketch.ask(f"Which column holds the randomised arm? The candidates are {quoted(candidates)}.")
    controls = [label for label in labels if fits(_CONTROL, label)]
    for coding in _CODED_ARMS:
        if {folded(label) for label in labels} == {*coding, *coding.values()}:
            controls = [label for label in labels if folded(label) in coding]
    control = (controls or labels)[0]
    sketch.arms = arm, next(label for label in labels if label != control), control
    if len(controls) != 1 or len(labels) != 2:
        sketch.ask(f"Which of {quoted(labels)} in '{arm}' is the treatment, and which the control?")


def _name_apart(layers: list[GuessedLayer]) -> None:
    """Two status columns may give one name, as when both code their event as 'yes'."""
    names = [layer.name for layer in layers]
    for number, layer in enumerate(layers, 1):
        if names.count(layer.name) > 1:
            layer.name += f" ({layer.keys.get('status', number)})"


def _hierarchy(sketch: Sketch) -> None:
    layers = sketch.layers
    _name_apart(layers)
    layers.sort(key=lambda layer: not layer.is_death)
    deaths = sum(layer.is_death for layer in layers)
    if len(layers) > 1 and (deaths, len(layers)) != (1, 2):
        sketch.ask("In which order do the layers rank, and which of their events are terminal?")
    # Of a lone event that has no name, the convention that events are bad is all there is to go on.
    doubtful = [layer for layer in layers if len(layers) > 1 and not fits(HARM, layer.meaning)]
    if good := [layer for layer in layers if fits(_BENEFIT, layer.meaning) or layer in doubtful]:
        names = quoted(layer.name for layer in good)
        sketch.ask(f'Is the event of {names} bad? If it is good, the layer needs better = "earlier".')
