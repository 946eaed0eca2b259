"""What a study's tables of strata mean for an amount, such as the population.

Each table is a margin of it, and several combine as independent. Where the study also gives the
amount in another way, say as one uncertain number, the tables give the shares of that.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ensemble.inputs.place import Place
from ensemble.language.model import Model, Parameter
from ensemble.language.names import Names
from ensemble.language.splitting import shares_name
from ensemble.language.values import index_of, shape_of
from ensemble.study.cell_names import all_cells
from ensemble.study.schema import StudyFile
from ensemble.study.settings import read_entries
from ensemble.study.study import Entry

# Published tables are rounded.
_TOTALS_AGREE = 1e-3


def combine_margins(
    model: Model, file: StudyFile, tables: Sequence[Entry], stated: Sequence[Entry], place: Place
) -> tuple[Model, list[Entry], list[str]]:
    """Combine each amount's marginal tables into a joint one, assuming independence.

    Returns the model with any parameters of shares added, the entries that replace `tables`, and
    warnings.
    """
    entries = [entry for entry in tables if entry.parameter not in model.amounts]
    warnings = list(_replaced_tables(entries))
    parameters, spread = dict(model.parameters), Names(model).spread_roots
    for name in model.amounts:
        own = parameters[name]
        rows = [entry for entry in tables if entry.parameter == name]
        others = [entry for entry in stated if entry.parameter == name]
        uses = stated_strata(model, file, name, stated, place)
        by = frozenset().union(*uses)
        if name not in spread:
            by |= own.by
        if rows:
            tabled, joint = _joint(model, name, rows, others, name not in spread)
            by = by if uses or others else tabled
            if not tabled <= by and joint.any():
                parameters[shares_name(name)] = Parameter(
                    joint / joint.sum(), tabled, low=0, about=f"how {name} is split"
                )
            kept = by & tabled
            summed = tuple(i for i, key in enumerate(model.strata) if key not in kept)
            margin = joint.sum(summed, keepdims=True)
            parameters[name] = replace(own, by=kept, default=margin if kept else margin.reshape(()))
            entries += [
                Entry(name, cell, margin[index_of(cell, model.strata)].item(), rows[0].place)
                for cell in all_cells(kept, model.strata)
            ]
        if name in spread and not rows and not any(e.cell for e in others):
            continue
        if coarse := [by - keys for keys in uses if by - keys]:
            warnings.append(
                f"{name} differs by {' and '.join(sorted(coarse[0]))}, so where the study gives "
                "one value, each of those strata gets all of it. Give a value for each stratum."
            )
    hidden = parameters.keys() - model.parameters.keys()
    return (
        replace(model, parameters=parameters, internal=model.internal | hidden),
        entries,
        warnings,
    )


def stated_strata(
    model: Model, file: StudyFile, name: str, stated: Sequence[Entry], place: Place
) -> list[frozenset[str]]:
    """Return the stratifications of each value that the study gives an amount outside tables."""
    uses = [frozenset(e.cell) for e in stated if e.parameter == name and (e.value != 0 or e.cell)]
    uses += _uses_in_scenarios(model, file, name, place)
    return uses + [frozenset()] * (name in from_data(file))


def _uses_in_scenarios(
    model: Model, file: StudyFile, name: str, place: Place
) -> Iterator[frozenset[str]]:
    """Yield the stratifications of each value that a scenario gives, skipping an overall 0."""
    for title, scenario in file.scenarios.items():
        here = place / "scenarios" / title
        section = {key: raw for key, raw in scenario.parameters.items() if key == name}
        for entry in read_entries(model, section, here / "parameters"):
            if entry.value != 0 or entry.cell:
                yield frozenset(entry.cell)
        for item in scenario.interventions:
            if item.parameter == name and (item.strata or item.set not in (None, 0, "0")):
                yield frozenset(item.strata)


def from_data(file: StudyFile) -> list[str]:
    """The parameters that a fit takes from its data, as one number a region."""
    named = file.fit.get("from_data") if isinstance(file.fit, dict) else None
    return list(named) if isinstance(named, dict | list) else []


def _joint(
    model: Model, name: str, rows: Sequence[Entry], others: Sequence[Entry], keeps_own: bool
) -> tuple[frozenset[str], np.ndarray]:
    """The stratifications that the tables cover, and the amount in each of their cells.

    With `keeps_own`, the model's defaults give the proportions of strata that have no table.
    """
    margins = {keys: _margin(model, keys, rows) for keys in dict.fromkeys(map(_keys, rows))}
    by = frozenset().union(*margins)
    if len(by) < sum(map(len, margins)):
        raise rows[-1].place.error(
            f"two tables give {name} by the same strata", "Give it in one of them."
        )
    totals = {" and ".join(sorted(keys)): margin.sum() for keys, margin in margins.items()}
    for key in {key for entry in others for key in entry.cell} - by:
        if np.isfinite(total := _margin(model, frozenset([key]), others).sum()):
            totals[key] = total
    _refuse_disagreement(name, totals, rows[-1].place)
    own = model.parameters[name]
    joint = np.array(next(iter(totals.values())))
    factors = list(margins.values())
    if (untold := own.by - by) and keeps_own:
        summed = tuple(i for i, key in enumerate(model.strata) if key not in untold)
        factors.append(own.default.sum(summed, keepdims=True))
        by |= untold
    for factor in factors:
        joint = factor * (joint / factor.sum() if factor.sum() else 0.0)
    return by, joint


def _keys(entry: Entry) -> frozenset[str]:
    return frozenset(entry.cell)


def _margin(model: Model, keys: frozenset[str], entries: Sequence[Entry]) -> np.ndarray:
    margin = np.full(shape_of(keys, model.strata), np.nan)
    for entry in entries:
        if entry.cell.keys() == keys and isinstance(entry.value, float):
            margin[index_of(entry.cell, model.strata)] = entry.value
    return margin


def _refuse_disagreement(name: str, totals: Mapping[str, float], place: Place) -> None:
    (first, total), *rest = totals.items()
    for key, other in rest:
        if not math.isclose(total, other, rel_tol=_TOTALS_AGREE):
            raise place.error(
                f"{name} adds up to {total:,.10g} by {first}, but to {other:,.10g} by {key}",
                "Both describe the same people, so make their totals agree.",
            )


def _replaced_tables(entries: Sequence[Entry]) -> Iterator[str]:
    keys: dict[str, dict[str, None]] = {}
    for entry in entries:
        keys.setdefault(entry.parameter, {})[" and ".join(entry.cell)] = None
    for name, (*earlier, last) in keys.items():
        if earlier:
            yield (
                f"The values of {name} by {last} replace those by {' and '.join(earlier)}, and "
                f"are repeated in each of those strata. If it is a number of people, add "
                f'"kinds: {{{name}: amount}}" to the model, and the tables combine.'
            )
