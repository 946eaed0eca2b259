"""Puts identifiers into the model's words, and says which outcome matters most.

Reports and the terminal speak through a `Vocabulary`. Stored files keep the identifiers.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ensemble.results.measurement import OF_INTERVENTION, OF_OUTPUT, OF_THRESHOLD
from ensemble.study.captions import (
    default_label,
    is_running_total,
    measure_in_words,
    metric_in_words,
)
from ensemble.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

# A name, such as lockdown.scale or dead_final[85+], unless it is a function's.
_NAME = r"(?<![\w.])[^\W\d][\w%]*+(?:\.\w+)*+(?:\[[^\]]*\])?+(?!\()"
_PARTS = re.compile(
    r"(?P<stem>[^.\[@]+)(?:\.(?P<key>\w+))?(?:\.(?P<copy>\d+))?(?:\[(?P<cell>.*)\])?"
)
_OF_MEASURE = {
    "scale": "multiplier of {}",  # A scale of 0.3 is no strength of 0.3.
    "set": "level set by {}",
    "from_day": "first day of {}",
    "until_day": "last day of {}",
    "for_days": "duration of {}",
    "ramp_days": "days to phase in {}",
    "above": "level that starts {}",
    "off_below": "level that lifts {}",
}


@dataclass(frozen=True)
class Vocabulary:
    """The words of one study. Call it with an identifier or an expression.

    Attributes:
        words: The label of each metric, and of each output or parameter that the model labels.
        measures: The words for each intervention, by the name that its metrics begin with.
        strata: The labels of each stratification.
        totals: The outputs that are running totals. Those that the model labels come first.
    """

    words: Mapping[str, str] = field(default_factory=dict)
    measures: Mapping[str, str] = field(default_factory=dict)
    strata: Mapping[str, Sequence[str]] = field(default_factory=dict)
    totals: Sequence[str] = ()

    @classmethod
    def of_study(cls, study: Study) -> "Vocabulary":
        model = study.model
        outputs = {f"{name}_total": name for name in study.outputs if study.by}
        outputs |= {name: name for name in model.observable}
        sources = {
            OF_INTERVENTION: {label: label for label in study.intervention_labels},
            OF_THRESHOLD: {name: name for name in study.thresholds},
            OF_OUTPUT: outputs,
        }
        metrics = {
            f"{stem}_{statistic}": metric_in_words(study, source, statistic)[0]
            for statistics, named in sources.items()
            for stem, source in named.items()
            for statistic in statistics
        }
        totals = [name for name in study.outputs if is_running_total(study, name)]
        return cls(
            {**metrics, **model.labels},
            {label: measure_in_words(study, label) for label in study.intervention_labels},
            model.strata,
            sorted(totals, key=lambda name: name not in model.labels),
        )

    @classmethod
    def of(cls, result: "xr.DataTree") -> "Vocabulary":
        """Return a result's vocabulary. An older result has none, so its parts are gathered."""
        if "vocabulary" in result.attrs:
            return cls(**json.loads(result.attrs["vocabulary"]))
        model = json.loads(result.attrs["model"])
        labels, words, totals = model.get("labels", {}), {}, []
        for group in {"summary", "metrics"}.intersection(result.children):
            for name, variable in result[group].data_vars.items():
                if "metric" in variable.attrs:
                    words[str(name)] = variable.attrs["long_name"]
        if "indices" in result.children:
            indices = result["indices"].dataset
            targets = indices["target"].values.tolist()
            words |= zip(targets, indices["target_name"].values.tolist(), strict=True)
            totals = [t.removesuffix("_final") for t in targets if t.endswith("_final")]
        if "bands" in result.children:
            daily = [v.attrs for v in result["bands"].data_vars.values()]
            sums = {facts["output"] for facts in daily if facts.get("accumulates")}
            totals = [x for x in json.loads(result.attrs["study"])["outputs"] if x in sums]
        totals.sort(key=lambda name: name not in labels)
        return cls(words | labels, {}, model.get("strata", {}), totals)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def __call__(self, text: Any) -> str:
        """Put a parameter, output, metric, unknown, decision or expression into words.

        dead_final[85+] is "deaths by day 730 (age 85+)", lockdown.scale is "multiplier of
        lockdown", and change(dead_final) is "change in deaths by day 730".
        """
        text = str(text).strip()
        if (words := self._name(text)) is not None:
            return words
        # An intervention's name may hold spaces or signs.
        odd = sorted((x for x in self.measures if not x.isidentifier()), key=len, reverse=True)
        name = "|".join([*(rf"{re.escape(x)}[._]\w+" for x in odd), _NAME])
        text = re.sub(rf"\bchange\(\s*({name})\s*\)", r"change in \1", text)
        text = re.sub(r"\bchange\(", "change in (", text).replace(" * ", " \u00d7 ")

        def in_words(found: re.Match[str]) -> str:
            words = self._name(found[0]) or found[0]
            # Without brackets, "deaths by day 100 / 4" would read as day 25.
            is_operand = re.match(r"\s*[-+*/^\u00d7]", text[found.end() :])
            return f"({words})" if is_operand and re.search(r" [\d,]+$", words) else words

        return re.sub(name, in_words, text)

    def _name(self, name: str) -> str | None:
        if name in self.words:
            return self.words[name]
        name, _, scenario = name.partition("@")
        if not (parts := _PARTS.fullmatch(name)):
            return None
        stem, key, copy, cell = parts.groups()
        if not (stem in self.words or stem in self.measures or re.fullmatch(r"[\w%]+", stem)):
            return None
        words = self.words.get(stem) or default_label(unquote(stem))
        if key in _OF_MEASURE:
            words = _OF_MEASURE[key].format(self.measure(stem))
        elif key == "walk" and cell:
            return f"drift of {words} by day {cell}"
        elif key:
            words = f"{words}: {default_label(key)}"
        notes = [self.stratum(cell) if cell else "", f"no. {copy}" * bool(copy)]
        notes.append(f'in "{unquote(scenario)}"' * bool(scenario))
        return f"{words} ({', '.join(filter(None, notes))})" if any(notes) else words

    def measure(self, label: str) -> str:
        """Name an intervention, given the name that its metrics begin with."""
        return self.measures.get(label) or default_label(unquote(label))

    def the(self, name: str) -> str:
        """Put a name into words, with an article unless those are only the name itself."""
        words = self(name)
        is_bare = name.partition("[")[0].partition("@")[0] not in self.words and "." not in name
        return words if is_bare or words.startswith("the ") else f"the {words}"

    def the_measure(self, label: str) -> str:
        """Name an intervention so that it can be a sentence's subject: "the lockdown measure"."""
        words = self.measure(label)
        return (
            words
            if re.match(r"the |measure \d", words)
            else f"the {words.removesuffix(' measure')} measure"
        )

    def influence(self, name: str) -> str:
        """Name an unknown where neither its value nor its direction is stated."""
        words = self(name)
        return words.replace("multiplier", "strength", 1) if ".scale" in name else words

    def stratum(self, cell: str) -> str:
        """Name a stratum as it is written in brackets: "85+" is "age 85+"."""
        known = {label: key for key, labels in self.strata.items() for label in labels}
        parts = [unquote(x).strip() for x in ([cell] if cell in known else cell.split(","))]
        return ", ".join(
            f"{default_label(known[x])} {x}" if x in known else x.replace("=", " ") for x in parts
        )

    def by_importance(self, metrics: Iterable[str]) -> list[str]:
        """Sort metrics or expressions, with the outcome that matters most first.

        That is the final value of the first running total that the model labels, and then those of
        the other totals. The rest keep their order.
        """
        finals = [{f"{name}_final", f"{name}_total_final"} for name in self.totals]

        def rank(metric: str) -> int:
            read = set(re.findall(r"\w+", metric))
            return next((i for i, names in enumerate(finals) if names & read), len(finals))

        return sorted(metrics, key=rank)
