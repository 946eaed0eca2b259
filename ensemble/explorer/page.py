"""One browser session's page. It reruns the study when a control changes."""

import json
import shlex
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from bokeh.document import Document
from bokeh.models import CustomJS, InlineStyleSheet
from bokeh.models.widgets import Button, CheckboxGroup, Div

from ensemble.errors import InputError
from ensemble.explorer.chart import Chart, Charts, colour_of
from ensemble.explorer.control import StudyControl, Values
from ensemble.explorer.exploration import Exploration, Snapshot
from ensemble.explorer.widgets import Widget
from ensemble.results import figures
from ensemble.results.wording import counted, numerical_error_in_words, sentence

_HERE = Path(__file__).parent
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_HERE), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_PARTS: Any = _TEMPLATES.get_template("parts.html").module
_SLOW_NOTICE_MS = 600


@dataclass
class _Panel:
    """A folding panel of widgets, grouped by intervention. Other widgets have the key ""."""

    title: str
    is_open: bool
    groups: dict[str, list[Widget]] = field(default_factory=dict)


class Page:
    """Builds the Bokeh document, and keeps it in step with the controls.

    Snapshots are computed on `worker`, one at a time. Changes made meanwhile are merged into the
    next. After an error, the last valid snapshot stays on the page with the message.
    """

    def __init__(self, document: Document, exploration: Exploration, worker: Executor) -> None:
        self._document, self._exploration, self._worker = document, exploration, worker
        self._snapshot = exploration.first
        self._settings: dict[StudyControl, Values] = {}
        self._shown_settings: dict[StudyControl, Values] = {}
        self._mistyped: dict[StudyControl, InputError] = {}
        self._is_busy = self._is_stale = self._wants_saving = self._is_wrong = False
        study, result = exploration.study, self._snapshot.result
        self._names = [scenario.name for scenario in study.scenarios]

        style: Any = [InlineStyleSheet(css=(_HERE / "parts.css").read_text(encoding="utf-8"))]
        self._message, self._figures, self._warnings = (
            Div(disable_math=True, sizing_mode="stretch_width", margin=0, stylesheets=style)
            for _ in range(3)
        )
        self._charts = Charts(result, self._names)
        self._scenarios = _scenario_boxes(self._names, self._snapshot.shown)
        self._scenarios.on_change("active", lambda attr, old, new: self._refresh())
        save = Button(label="Save as a study", button_type="primary", margin=0)
        reset = Button(label="Reset", margin=0)
        save.on_click(self._save)
        reset.on_click(self._reset)
        sections = self._panels(exploration.controls)
        self._widgets = [w for one in sections for group in one.groups.values() for w in group]
        self._show()

        roots = {
            "message": self._message,
            "figures": self._figures,
            "warnings": self._warnings,
            "save": save,
            "reset": reset,
            **({"scenarios": self._scenarios} if len(study.scenarios) > 1 else {}),
        }
        charts = [chart.root for chart in self._charts.each]
        for root in [*roots.values(), *charts, *(widget.root for widget in self._widgets)]:
            document.add_root(root)
        lost = CustomJS(code='document.getElementById("lost").style.display = "block"')
        document.js_on_event("connection_lost", lost)
        document.title = study.title or study.name
        document.template = _TEMPLATES.get_template("page.html")
        document.template_variables.update(
            named=roots,
            sections=sections,
            charts=[self._chart_with_caption(chart) for chart in self._charts.each],
            model=study.model.name,
            draws=study.draws,
            draws_in_words=counted(study.draws, "draw"),
            is_given=bool(study.given),
            notes=exploration.notes,
        )

    def _chart_with_caption(self, chart: Chart) -> dict[str, object]:
        result = self._snapshot.result
        facts = result["bands"].dataset[chart.output].attrs
        levels = [result["thresholds"].dataset[name].attrs["long_name"] for name in chart.levels]
        about = [facts["units"], *(f"dashed: {name}" for name in dict.fromkeys(levels))]
        title = sentence(facts["long_name"])
        return {"root": chart.root, "title": title, "about": "; ".join(filter(None, about))}

    def _panels(self, controls: Iterable[StudyControl]) -> list[_Panel]:
        together: dict[tuple[object, ...], list[StudyControl]] = {}
        for c in controls:
            # One parameter's fixed strata share a slider.
            alone = c.distribution or c.is_decision or not c.stratum
            together.setdefault((c,) if alone else (c.scenario, c.name), []).append(c)
        unknowns, fixed = _Panel("Unknowns", True), _Panel("Fixed values", True)
        by_scenario = {
            name: _Panel(f"Scenario: {name}", i in self._snapshot.shown)
            for i, name in enumerate(self._names)
        }
        for alike in together.values():
            first = alike[0]
            shared = unknowns if first.distribution else fixed
            section = shared if first.scenario is None else by_scenario[first.scenario]
            section.groups.setdefault(first.intervention, []).append(Widget(alike, self._change))
        return [one for one in (unknowns, *by_scenario.values(), fixed) if one.groups]

    def _change(self, control: StudyControl, values: Values | InputError) -> None:
        self._mistyped.pop(control, None)
        if isinstance(values, InputError):
            self._mistyped[control] = values
        elif values == control.start:
            self._settings.pop(control, None)
        else:
            self._settings[control] = values
        self._refresh()

    def _reset(self) -> None:
        self._settings, self._mistyped = {}, {}
        for widget in self._widgets:
            widget.reset()
        self._refresh()

    def _refresh(self) -> None:
        """Start computing a snapshot of the settings, or queue one if the worker is busy."""
        self._is_stale = self._is_busy
        if self._is_busy:
            return
        self._is_busy = True
        settings, shown = dict(self._settings), sorted(self._scenarios.active)
        mistyped = list(self._mistyped.values())

        def snapshot() -> Snapshot:
            if mistyped:
                raise mistyped[-1]
            return self._exploration.snapshot(settings, shown)

        work = self._worker.submit(snapshot)
        work.add_done_callback(
            lambda done: self._document.add_next_tick_callback(
                lambda: self._receive(done, settings)
            )
        )
        self._document.add_timeout_callback(lambda: self._say_if_slow(work), _SLOW_NOTICE_MS)

    def _say_if_slow(self, work: "Future[Snapshot]") -> None:
        if not work.done():
            self._message.text = _PARTS.working()

    def _receive(self, done: "Future[Snapshot]", settings: dict[StudyControl, Values]) -> None:
        self._is_busy = False
        self._document.hold("combine")
        try:
            self._snapshot, self._shown_settings, self._is_wrong = done.result(), settings, False
            self._show()
        except Exception as error:  # Any failure must show, or the old charts would look current.
            fault = (
                error if isinstance(error, InputError) else InputError(f"this failed: {error!r}")
            )
            since = [
                c.title for c, values in settings.items() if self._shown_settings.get(c) != values
            ]
            self._is_wrong = True
            self._message.text = _PARTS.refusal(fault.cause, fault.mend, True, since)
        finally:
            self._document.unhold()
        if self._is_stale:
            self._refresh()
        elif self._wants_saving:
            self._save()

    def _show(self) -> None:
        result = self._snapshot.result
        self._charts.show(result, self._snapshot.shown)
        metrics = figures.compared_metrics(result)
        warnings = json.loads(result.attrs["warnings"])
        self._message.text = ""
        self._figures.text = _PARTS.figures(
            [sentence(figures.title_of(result, metric)) for metric in metrics],
            figures.scenario_rows(result, metrics),
            len(self._names) > 1,
            warnings and counted(len(warnings), "warning"),
            numerical_error_in_words(result.attrs),
        )
        self._warnings.text = _PARTS.warnings(warnings)

    def _save(self) -> None:
        self._wants_saving = self._is_busy
        if self._is_busy:
            return
        try:
            command = shlex.join(self._exploration.save(self._snapshot))
            self._message.text = _PARTS.saved(command, self._is_wrong)
        except InputError as error:
            self._message.text = _PARTS.refusal(error.cause, error.mend, False, [])


def _scenario_boxes(names: list[str], shown: Iterable[int]) -> CheckboxGroup:
    colours = "".join(
        f"label:nth-child({i + 1}) {{ --colour: {colour_of(i)}; }}" for i in range(len(names))
    )
    css = (
        ".bk-input-group { flex-wrap: wrap; gap: 4px 16px; white-space: normal; font-size: 14px; }"
        "label { margin: 0 !important; border-bottom: 3px solid var(--colour); }"
        "input { accent-color: var(--colour); }"
    )
    return CheckboxGroup(
        labels=names,
        active=list(shown),
        inline=True,
        sizing_mode="stretch_width",
        margin=0,
        stylesheets=[InlineStyleSheet(css=css + colours)],
    )
