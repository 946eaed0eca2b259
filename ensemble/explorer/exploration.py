"""The explorer without its page: a study's controls, and the result for any setting of them.

Settings are written into the study's data, which is then read as `run` reads it. So the page has
the same checks, draws and warnings as the file that it saves.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ensemble.errors import InputError, shorten
from ensemble.explorer.control import StudyControl, Values, with_settings
from ensemble.explorer.in_memory_sweep import InMemorySweep
from ensemble.explorer.kernels import KernelSignature, PrecompiledKernels
from ensemble.explorer.study_controls import find_controls
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.writing import yaml_text
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.reading import build_study
from ensemble.study.study import Study

DEFAULT_DRAWS = 4096
MAX_SHOWN_OUTPUTS, MAX_SHOWN_SCENARIOS = 12, 24
#: The limit on one scenario's trajectories, which are all in memory at once.
MAX_CURVE_VALUES = 250_000_000
_SCENARIOS_AT_START, _MAX_CORNER_CONTROLS = 2, 4

Settings = Mapping[StudyControl, Values]


class Snapshot(NamedTuple):
    """The `result` for the scenarios `shown`, with the study's `data` that reproduces it."""

    result: xr.DataTree
    shown: Sequence[int]
    data: dict[str, Any]


class Exploration:
    """A study with its controls and compiled kernels. All visitors of the page share it.

    `draws` and `seed` are the command's flags, as they were typed.

    Attributes:
        notes: Sentences on what the page cannot change or show.
        first: The snapshot for the study as it is written.
    """

    def __init__(self, path: Path, draws: Any = None, seed: Any = None) -> None:
        self._path = path
        data, place = read_yaml(path)
        study = build_study(data, place, path.stem, path.parent, draws, seed)
        count = study.draws if draws else min(study.draws, DEFAULT_DRAWS)
        count = count if study.unknowns or study.layout.stochastic else 1
        _check_size(study, count)
        self._draws = count
        self._data = {**data, "draws": str(count), "seed": str(study.seed)}
        if study.keep < count:  # `run` gives the page's exact quantiles only if it keeps all draws.
            self._data["keep"] = str(count)

        controls = find_controls(study, data)
        self._data = with_settings(self._data, {c: c.start for c in controls if c.is_decision})
        self.study = self._build(self._data, place)
        self.controls = self._supported_controls(controls)
        self.notes = list(self._notes_on_omissions(study))
        self._kernels = PrecompiledKernels(
            self.study, _inputs(self.controls), list(self._longest_delays())
        )
        self._sweep = InMemorySweep(self._kernels)
        self.first = self._snapshot(
            self.study, self._data, range(len(study.scenarios))[:_SCENARIOS_AT_START]
        )

    def snapshot(self, settings: Settings, shown: Sequence[int]) -> Snapshot:
        """Sweep the study with these settings.

        It raises an InputError if they are invalid, or need a kernel that was not compiled.
        """
        if not shown:
            raise InputError("no scenario is chosen", "Tick one or more.")
        data = with_settings(self._data, settings)
        return self._snapshot(self._build(data), data, shown)

    def _snapshot(self, study: Study, data: dict[str, Any], shown: Sequence[int]) -> Snapshot:
        checked = self._kernels.checked(study, functools.partial(self._sweep.start, shown=shown))
        steps = checked.study.model.steps_per_day
        # `run` halves the study's step until it is accurate, and so reaches the page's step. If the
        # study's step was not compiled, the page began from another, so the file must state it.
        if not self._kernels.has_step(study.model.steps_per_day):
            data = {**data, "step": f"1/{steps}"}
        return Snapshot(self._sweep(checked, shown), shown, data)

    def _build(self, data: Mapping[str, Any], place: Place | None = None) -> Study:
        path = self._path
        study = build_study(data, place or Place(path.name), path.stem, path.parent, self._draws)
        check_series_last_for_run(study)
        return replace(study, by=(), keep=0, outputs=study.outputs[:MAX_SHOWN_OUTPUTS])

    def _supported_controls(self, controls: list[StudyControl]) -> list[StudyControl]:
        """Drop the controls whose change would need a new kernel.

        For example, a stratum's population may determine the contact matrix, or how a total is
        split among strata. Each suspect is nudged to see whether the kernel's signature changes.
        """
        study, free = self.study, _inputs(controls)
        signature, roots = (
            KernelSignature(study, free),
            study.layout.names.roots_of(study.model.initials),
        )
        suspects = {
            control.name: control
            for control in controls
            if not control.intervention
            and (control.stratum or (study.model.contacts and control.name in roots))
            and (control.name in {*roots, *study.model.amounts} or "," in control.stratum)
        }

        def keeps_signature(control: StudyControl) -> bool:
            for nudge in (control.step, -control.step):
                with suppress(InputError):
                    values = tuple(value + nudge for value in control.start)
                    nudged = self._build(with_settings(self._data, {control: values}))
                    return KernelSignature(nudged, free).matches(signature)
            return False

        compiled_in = {name for name, control in suspects.items() if not keeps_signature(control)}
        return [c for c in controls if c.intervention or c.name not in compiled_in]

    def _notes_on_omissions(self, study: Study) -> Iterator[str]:
        model, controlled = study.model, {c.name for c in self.controls if not c.intervention}
        if given_names := [u.name for u in study.unknowns if not u.distribution]:
            yield f"These come from the given draws: {shorten(', '.join(given_names))}."
        elsewhere = controlled | model.internal | {name.partition("[")[0] for name in given_names}
        if others := [name for name in model.parameters if name not in elsewhere]:
            yield f"Change these in the study file: {', '.join(others)}."
        if others := list(study.outputs[MAX_SHOWN_OUTPUTS:]):
            yield f"These outputs are not shown: {', '.join(others)}."

    def _longest_delays(self) -> Iterator[Study]:
        """Yield variants of the study with each delay's sliders at their ends, to size kernels."""
        dwells = self.study.model.dwells.values()
        for dwell in dwells:
            roots = self.study.layout.names.roots_of(dwell.structural_arguments)
            sliders = [c for c in self.controls if c.name in roots and not c.intervention]
            ends = [[(end,) * len(c.start) for end in (c.high, c.low)] for c in sliders]
            corners = itertools.islice(itertools.product(*ends), 2**_MAX_CORNER_CONTROLS)
            trials = [dict(zip(sliders, corner, strict=True)) for corner in corners]
            if len(sliders) > 1:
                trials += [{c: high} for c, (high, _) in zip(sliders, ends, strict=True)]
            for settings in filter(None, trials[: 2 ** (_MAX_CORNER_CONTROLS + 1)]):
                with suppress(InputError):
                    yield self._build(with_settings(self._data, settings))

    def save(self, snapshot: Snapshot) -> list[str]:
        """Save a snapshot as a study file, and return the command that runs it.

        The file goes beside the original, so that relative paths still resolve.
        """
        text = yaml_text(snapshot.data)
        for number in itertools.count(1):
            ending = f"-{number}" * (number > 1)
            path = self._path.with_name(f"{self._path.stem}-explored{ending}.yaml")
            try:
                with path.open("x", encoding="utf-8") as file:
                    file.write(text)
                break
            except FileExistsError:
                continue
            except OSError as error:
                with suppress(OSError):
                    path.unlink()  # Half a study might still run.
                raise InputError(
                    f"{path} cannot be written: {error.strerror}",
                    "Copy the study to a folder of your own, and explore it there.",
                ) from None
        rows = max(map(len, self.study.given.values()), default=self._draws)
        return ["ensemble", "run", str(path), *["--draws", str(self._draws)] * (rows > self._draws)]


def _inputs(controls: list[StudyControl]) -> frozenset[str]:
    return frozenset().union(*(control.inputs for control in controls))


def _check_size(study: Study, draws: int) -> None:
    if len(study.scenarios) > MAX_SHOWN_SCENARIOS:
        raise (study.place / "scenarios").error(
            f"the page shows at most {MAX_SHOWN_SCENARIOS} scenarios", "Explore some at a time."
        )
    outputs = min(len(study.outputs), MAX_SHOWN_OUTPUTS) + len(study.thresholds)
    if draws > (most := math.floor(MAX_CURVE_VALUES / outputs / len(study.recorded_days))):
        raise study.place.error(
            f"the curves of {draws:,} draws have more than {MAX_CURVE_VALUES:,} values",
            f'Use --draws {most} or fewer, or set "record_every_days".',
        )
