"""A hub's tasks.json, in the hubverse's schema: what it asks for, and what it would reject."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.text import read_text

_MAX_BYTES = 16 * 2**20
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_LOOK = 'Check "forecast_as", "weeks" and the regions against the hub\'s instructions.'
_CONVERT = 'Leave out "tasks", and convert forecast.csv for this hub.'


# Pydantic quotes these classes' names in its messages, which the user sees.
class _Choices(BaseModel):
    required: list[str | int | float] | None = None
    optional: list[str | int | float] | None = None

    @property
    def allowed(self) -> set[str]:
        return {_text(value) for value in (*(self.required or ()), *(self.optional or ()))}


class _Samples(BaseModel):
    min_samples_per_task: int = 0
    max_samples_per_task: int | None = None
    max_length: int | None = None
    compound_taskid_set: list[str] | None = None
    is_required: bool = False


class _Value(BaseModel):
    type: str = "double"
    minimum: float = -float("inf")
    maximum: float = float("inf")


class _Output(BaseModel):
    output_type_id: _Choices = _Choices()
    output_type_id_params: _Samples = _Samples()
    is_required: bool | None = None
    value: _Value = _Value()

    @property
    def is_needed(self) -> bool:
        """Schemas before version 4 have no `is_required` here."""
        implied = bool(self.output_type_id.required) or self.output_type_id_params.is_required
        return implied if self.is_required is None else self.is_required


class _Task(BaseModel):
    task_ids: dict[str, _Choices]
    output_type: dict[str, _Output]


class _Round(BaseModel):
    round_id: str = ""
    model_tasks: list[_Task]


class _TasksFile(BaseModel):
    rounds: list[_Round]


def _text(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


class HubTasks:
    """The rules of a forecast hub: the targets, locations and output types that it accepts."""

    def __init__(self, path: Path) -> None:
        self._where, mend = Location(str(path)), "Give the hub's file hub-config/tasks.json."
        try:
            rounds = _TasksFile.model_validate(json.loads(read_text(path, _MAX_BYTES))).rounds
        except json.JSONDecodeError as error:
            where = Location(str(path), error.lineno)
            raise InputError(f"this is not JSON: {error.msg}", mend, where) from None
        except ValidationError as error:
            fault = error.errors()[0]
            cause = f"{shorten('.'.join(map(str, fault['loc']))) or 'the file'}: {fault['msg']}"
            raise InputError(f"this lists no hub's tasks ({cause})", mend, self._where) from None
        except (RecursionError, ValueError):
            raise InputError("this JSON is too deep or too long", mend, self._where) from None
        self._tasks = [task for own in rounds for task in own.model_tasks]
        self._allowed = [{k: v.allowed for k, v in t.task_ids.items()} for t in self._tasks]
        self._round_ids = {own.round_id for own in rounds}

    def _taking(self, target: str) -> list[int]:
        """Lists the model tasks that accept a target, those with quantiles first."""
        found = [i for i, own in enumerate(self._allowed) if target in own.get("target", [target])]
        return sorted(found, key=lambda i: "quantile" not in self._tasks[i].output_type)

    def columns(self, ours: Sequence[str], targets: Sequence[str]) -> dict[str, str]:
        """Maps our task columns to the hub's names for them, without those that it does not have.

        Its columns of dates are known by their values. The reference date is the one that names a
        round, or else the one that begins first.
        """
        tasks = [i for target in targets for i in self._taking(target)] or range(len(self._tasks))
        theirs = self._allowed[tasks[0]] if tasks else {}
        dates = [
            name
            for name, values in theirs.items()
            if name not in ours and values and all(map(_DATE.fullmatch, values))
        ]
        dates.sort(
            key=lambda name: (name not in self._round_ids, min(theirs[name]), max(theirs[name]))
        )
        lacking = [name for name in ("reference_date", "target_end_date") if name not in theirs]
        names = {name: name for name in ours if name in theirs} | dict(
            zip(lacking, dates, strict=False)
        )
        # Either the horizon or the date tells the weeks apart, and one target needs no name.
        spare = {"horizon" if "target_end_date" in names else "target_end_date"}
        spare |= {"target"} if len(targets) == 1 else set()
        return {name: names.get(name, name) for name in ours if name in names or name not in spare}

    def levels(self, target: str, usual: Sequence[float]) -> list[float]:
        """Gives a target's quantile levels: the `usual` ones if they do, or all that it lists."""
        for index in self._taking(target)[:1]:
            if (output := self._tasks[index].output_type.get("quantile")) is None:
                return [] if "sample" in self._tasks[index].output_type else list(usual)
            choices, ours = output.output_type_id, set(map(_text, usual))
            if not set(map(_text, choices.required or ())) <= ours <= choices.allowed:
                listed = {*(choices.required or ()), *(choices.optional or ())}
                return sorted(x for x in listed if not isinstance(x, str) and 0 <= x <= 1) or list(
                    usual
                )
        return list(usual)

    def sampled_with(self, target: str) -> int | str:
        """Gives the same key to the targets that one sample must cover together."""
        for index in self._taking(target)[:1]:
            output = self._tasks[index].output_type.get("sample", _Output())
            compound = output.output_type_id_params.compound_taskid_set
            if compound is not None and "target" not in compound:
                return index
        return target

    def counts_from_last_week(self, target: str, reference: str) -> bool:
        """Whether the hub has no horizon 0, and takes `reference`, the data's last week's end."""
        return any(
            "0" not in own.get("horizon", "0")
            and any(reference in values for values in own.values())
            for own in map(self._allowed.__getitem__, self._taking(target)[:1])
        )

    def check(
        self, columns: Sequence[str], rows: Iterable[Sequence[Any]], with_values: bool
    ) -> None:
        """Raises an `InputError` if the hub would reject these rows of one forecast round.

        The last three columns are the output's type, its id and its value. Values are checked only
        `with_values`, so that the rest can be checked before there is a fit.
        """
        names = columns[:-3]
        outputs: dict[tuple[str, ...], dict[str, dict[str, float]]] = defaultdict(dict)
        for *ids, kind, name, value in rows:
            outputs[tuple(map(_text, ids))].setdefault(kind, {})[_text(name)] = value
        given = defaultdict(list)
        for key, own in outputs.items():
            labels = dict(zip(names, key, strict=True))
            index = self._task_of(labels)
            given[index].append(labels)
            self._check_outputs(self._tasks[index], labels, own, with_values)
        for index, cases in given.items():
            for name, choices in self._tasks[index].task_ids.items():
                present = {labels[name] for labels in cases}
                for needed in map(_text, choices.required or ()):
                    if needed not in present:
                        raise self._rejection(f'it requires the {name} "{shorten(needed)}"', _LOOK)

    def _rejection(self, cause: str, mend: str) -> InputError:
        return InputError(f"the hub would reject this forecast: {cause}", mend, self._where)

    def _task_of(self, labels: dict[str, str]) -> int:
        """Finds the index of the model task that accepts a row with these labels."""
        allowed = self._allowed
        fitting = [i for i, own in enumerate(allowed) if own.keys() == labels.keys()]
        if not fitting:
            theirs = shorten(", ".join(allowed[0])) if allowed else "none"
            cause = f"its tasks have the columns {theirs}, and not {', '.join(labels)}"
            raise self._rejection(cause, _CONVERT)
        for name in sorted(labels, key=lambda name: name != "target"):
            choices = sorted({value for i in fitting for value in allowed[i][name]})
            fitting = [i for i in fitting if labels[name] in allowed[i][name]]
            if not fitting:
                mend = suggest(labels[name], choices) if name == "target" else _LOOK
                raise self._rejection(f'it takes no {name} "{shorten(labels[name])}"', mend)
        return next((i for i in fitting if "quantile" in self._tasks[i].output_type), fitting[0])

    def _check_outputs(
        self,
        task: _Task,
        labels: dict[str, str],
        outputs: dict[str, dict[str, float]],
        with_values: bool,
    ) -> None:
        target = f'"{shorten(labels.get("target", "its target"))}"'
        for kind, output in task.output_type.items():
            if output.is_needed and kind not in outputs:
                mend = 'Set "samples" under "hub".' if kind == "sample" else _CONVERT
                raise self._rejection(f"it requires {shorten(kind)} rows for {target}", mend)
        for kind, values in outputs.items():
            if kind not in task.output_type:
                mend = 'Remove "samples".' if kind == "sample" else _LOOK
                raise self._rejection(f"it takes no {kind} rows for {target}", mend)
            output = task.output_type[kind]
            if kind == "sample":
                self._check_samples(output.output_type_id_params, list(values))
            elif odd := (values.keys() - output.output_type_id.allowed) | (
                set(map(_text, output.output_type_id.required or ())) - values.keys()
            ):
                cause = f"its quantile levels differ, as in {shorten(min(odd))}"
                raise self._rejection(cause, _CONVERT)
            limits = output.value
            for value in values.values() if with_values else ():
                is_fraction = limits.type == "integer" and value % 1
                if is_fraction or not limits.minimum <= value <= limits.maximum:
                    raise self._rejection(
                        f'{target} is {value} for "{shorten(labels["location"])}", and must be of '
                        f"type {shorten(limits.type)}, from {limits.minimum:g} to "
                        f"{limits.maximum:g}",
                        'Check the column\'s units and its "errors".',
                    )

    def _check_samples(self, rules: _Samples, ids: list[str]) -> None:
        least, most = rules.min_samples_per_task, rules.max_samples_per_task or len(ids)
        if not least <= len(ids) <= most:
            cause = f"it takes {least} to {most} samples, not {len(ids)}"
            raise self._rejection(cause, 'Change "samples" under "hub".')
        if rules.max_length and max(map(len, ids)) > rules.max_length:
            raise self._rejection("the samples' ids are too long for it", 'Remove "samples".')
        if rules.compound_taskid_set is not None and "location" not in rules.compound_taskid_set:
            raise self._rejection("each sample must cover all locations", 'Remove "samples".')
