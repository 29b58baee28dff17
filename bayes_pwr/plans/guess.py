"""What a data file's columns seem to mean. Whatever their names and values do not support becomes a question."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from bayes_pwr.errors import quoted
from bayes_pwr.trial.cells import Column, find_name, is_number
from bayes_pwr.trial.dates import looks_like_date
from bayes_pwr.trial.event_list import ends_follow_up
from bayes_pwr.trial.events import names_censoring
from bayes_pwr.trial.frames import plain

# Patterns match whole names or values, in lower case and without accents. In a tuple, the likeliest comes first.
_IDS = ("usubjid", r"subjid|(pat(ient)?|subj(ect)?|p)?[ ._]?id", r"subject|patient|case")
_PLANNED_ARMS = ("trtp", "trt01p", "arm", "trtpn|trt01pn|armcd")
_NAMED_ARM = r"(trt|treat|treatment|rx|arm)([ ._]?(ab|arm|group|grp))?"
_ARMS = (*_PLANNED_ARMS, _NAMED_ARM, r"(trt|treat|rx|group|arm|actarm).*")
_AS_TREATED = r"trtan?|trt\d+an?|act.*"
_CONTROL = r".*(placebo|pbo|control|usual|standard|sham).*|ctrl"
_CODED_ARMS = ({"0": "1"}, {"c": "t"}, {"no": "yes"})  # control: treatment
_TIME = r".*(time|days?|weeks?|months?|years?|yrs?|[ ._]dt|date|stop).*|.*dt|t\d*|os|pfs|y_?\d|aval"
_STATUS = r".*(status|fustat|event|delta|death|died|dead|recur|relapse|hosp|admi).*|d\d+"
_ROLE_WORDS = r"time|days?|weeks?|months?|years?|date|status|event|delta|cnsr|censor(ed)?|^[tdy](?=_?\d)|[\W_]"
_ORIGIN = r".*(rand|start|entry|origin|enrol).*"
_DEATH = r"death|died|dead|dth|os|overall survival|(all.cause )?mortality|time to death"
_HARM = rf"{_DEATH}|.*(death|hosp|admi|relapse|recur|progress|stroke|infarct|infection|fail|adverse).*|pfs|dfs|efs"
_BENEFIT = r".*(respon|recover|discharg|improv|resol|remiss|heal|cure|wean|clear|engraft|success).*"
_NO_YES = ({"0", "1"}, {"no", "yes"}, {"n", "y"})
_MOST_CODES = 6


@dataclass
class GuessedLayer:
    name: str
    keys: dict[str, str]
    meaning: str  # the words that say what its event is
    event: str | None = None

    @property
    def is_death(self) -> bool:
        return _is(_DEATH, self.meaning)


@dataclass
class Guess:
    data: dict[str, str] = field(default_factory=dict)
    arms: tuple[str, str, str] = ("ARM COLUMN", "1", "0")  # column, treatment, control
    layers: list[GuessedLayer] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)


class Guesser:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.columns = {str(name): Column(str(name), plain(frame.iloc[:, k])) for k, name in enumerate(frame.columns)}
        self.values = {name: _distinct(column) for name, column in self.columns.items()}
        self.few = [name for name, values in self.values.items() if 2 <= len(values) <= _MOST_CODES]
        self.guess = Guess()
        self.ask = self.guess.questions.append

    def plan(self) -> Guess:
        if id_ := next(iter(_ranked(_IDS, self.columns)), None):
            self.guess.data["id"] = id_
        self._arms()
        if all(find_name(name, self.columns) for name in ("PARAMCD", "AVAL", "CNSR")):
            self._adtte()
        else:
            self._times_and_statuses(id_)
        self._hierarchy()
        return self.guess

    def _arms(self) -> None:
        candidates = _ranked(_ARMS, self.few)
        if not candidates:
            self.ask("Which column holds the randomised arm, and which are its two values?")
            return
        arm, labels = candidates[0], self.values[candidates[0]]
        if _is(_AS_TREATED, arm):
            self.ask(f"'{arm}' is the treatment received. Is there a column for the arm as randomised?")
        elif not _is("|".join(_PLANNED_ARMS), arm) and (len(candidates) > 1 or not _is(_NAMED_ARM, arm)):
            self.ask(f"Which column holds the randomised arm? The candidates are {quoted(candidates)}.")
        controls = [label for label in labels if _is(_CONTROL, label)]
        for coding in _CODED_ARMS:
            if {_folded(label) for label in labels} == {*coding, *coding.values()}:
                controls = [label for label in labels if _folded(label) in coding]
        control = (controls or labels)[0]
        self.guess.arms = arm, next(label for label in labels if label != control), control
        if len(controls) != 1 or len(labels) != 2:
            self.ask(f"Which of {quoted(labels)} in '{arm}' is the treatment, and which the control?")

    def _adtte(self) -> None:
        self.guess.data["layout"] = "adtte"
        parameters = self.columns[str(find_name("PARAMCD", self.columns))].codes()
        words = self.columns[str(find_name("PARAM", self.columns) or find_name("PARAMCD", self.columns))].texts()
        for code in sorted(set(parameters) - {""}):
            meaning = code if _is(_HARM, code) else re.sub(r"\s*\(.*\)", "", words[parameters == code][0])
            self.guess.layers.append(GuessedLayer(code, {"paramcd": code}, meaning))
        flags = [name for name in self.columns if _is(r"(itt|fas|rand|anl\d+)fl", name)]
        if partial := [name for name in flags if (self.columns[name].codes() != "Y").any()]:
            self.ask(f"Some rows lack the flag {quoted(partial)}. Should `population` name it?")

    def _times_and_statuses(self, id_: str | None) -> None:
        others = [name for name in self.columns if name not in (id_, self.guess.arms[0])]
        statuses = [name for name in others if name in self.few and (_is(_STATUS, name) or names_censoring(name))]
        times = [name for name in others if name not in self.few and self._holds_times(name)]
        dates = [name for name in times if looks_like_date(self.values[name][0])]
        if len(dates) > 1 and len(dates) == len(times):
            origins = [name for name in dates if _is(_ORIGIN, name)]
            origin = self.guess.data["origin"] = (origins or dates)[0]
            times.remove(origin)
            if len(origins) != 1:
                self.ask(f"From which of the dates {quoted(dates)} does follow-up count?")
        else:
            times = [name for name in times if name not in dates]
        if not times or not statuses:
            self.ask("Which columns hold the outcomes? No pair of a follow-up time and a status was recognised.")
            return
        is_list = id_ is not None and pd.Series(self.columns[id_].texts()).duplicated().any()
        if is_list:
            self.guess.data |= {"layout": "events", "time": times[0], "status": statuses[0]}
            codes = self.values[statuses[0]]
            if len(times) > 1 or len(statuses) > 1 or any(map(is_number, codes)) or not any(map(ends_follow_up, codes)):
                self.ask(
                    f"Subjects have several rows. Is each an event, at '{times[0]}' since the start and of the kind in "
                    f"'{statuses[0]}', with a last row that ends follow-up? Other shapes need a row per subject."
                )
            self._layers(statuses[0], {})
            return
        used = set()
        for status in statuses:
            matching = [time for time in times if _stem(time) == _stem(status)]
            time = (matching or [time for time in times if time not in used] or times)[0]
            used.add(time)
            if len(matching) != 1 and len(times) + len(statuses) > 2:
                self.ask(f"Is '{status}' an outcome, and which of {quoted(times)} is its time?")
            self._layers(status, {"time": time, "status": status})
        if unused := [time for time in times if time not in used]:
            self.ask(f"No layer uses {quoted(unused)}. Is it an outcome, or a later start of follow-up?")

    def _holds_times(self, name: str) -> bool:
        values = self.values[name]
        if values and all(map(is_number, values)):
            numbers = [float(value) for value in values]
            calendar_years = min(numbers) >= 1900 and max(numbers) <= 2100
            return _is(_TIME, name) and min(numbers) >= 0 and not calendar_years and not _is(r"age.*|.*[ ._]age", name)
        return bool(values) and all(map(looks_like_date, values))

    def _layers(self, status: str, keys: dict[str, str]) -> None:
        codes = self.values[status]
        if names_censoring(status):
            self.guess.layers.append(GuessedLayer("event", keys, "event", codes[0]))
            if not (_is(r".*cnsr", status) and codes == ["0", "1"]):
                self.ask(f"'{status}' is named like a censoring flag. Which of {quoted(codes)} is the event?")
        elif set(map(_folded, codes)) in _NO_YES:
            self.guess.layers.append(GuessedLayer(status, keys, _stem(status) or status))
        else:
            events = [code for code in codes if not ends_follow_up(code)]
            if len(events) == len(codes) and all(map(is_number, codes)):
                events = events[1:]  # R's own convention is 1 for censored and 2 for the event.
            for code in events:
                name = f"{status} {code}" if is_number(code) else code
                self.guess.layers.append(GuessedLayer(name, keys, name, code))
            if len(codes) - len(events) != 1 or any(map(is_number, codes)):
                self.ask(f"What does each of {quoted(codes)} in '{status}' mean? A censoring must have no layer.")

    def _hierarchy(self) -> None:
        layers = self.guess.layers
        layers.sort(key=lambda layer: not layer.is_death)
        deaths = sum(layer.is_death for layer in layers)
        if len(layers) > 1 and (deaths, len(layers)) != (1, 2):
            self.ask("In which order do the layers rank, and which of their events are terminal?")
        # Of a lone event that has no name, the convention that events are bad is all there is to go on.
        doubtful = [layer for layer in layers if len(layers) > 1 and not _is(_HARM, layer.meaning)]
        if good := [layer for layer in layers if _is(_BENEFIT, layer.meaning) or layer in doubtful]:
            names = quoted(layer.name for layer in good)
            self.ask(f'Is the event of {names} bad? If it is good, the layer needs better = "earlier".')


def _distinct(column: Column) -> list[str]:
    try:
        return sorted(set(column.codes()) - {""})
    except TypeError:
        return []  # Lists and the like.


def _folded(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold()


def _is(pattern: str, text: str) -> bool:
    return re.fullmatch(pattern, _folded(text)) is not None


def _ranked(patterns: Iterable[str], names: Iterable[str]) -> list[str]:
    names = list(names)
    return list(dict.fromkeys(name for pattern in patterns for name in names if _is(pattern, name)))


def _stem(name: str) -> str:
    """What a time and its status have in common: 'os' of os_time and os_status, '1' of t1 and d1."""
    return re.sub(_ROLE_WORDS, "", _folded(name))
