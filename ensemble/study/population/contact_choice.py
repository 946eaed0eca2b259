"""Which contacts apply to each stratification: the study's, else the country's, else the model's.

It reads no file, so that the weights of settings are parameters before anything else is read.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_known, check_name
from ensemble.language.contact_settings import weight_name, with_contact_settings
from ensemble.language.model import Model
from ensemble.study.schema import ContactsEntry


class ContactsChoice(NamedTuple):
    """A `contacts` entry that has not been read yet. Its paths are relative to `folder`.

    For a model's own matrix, `labels` holds the strata that it was written for.
    """

    entry: ContactsEntry
    folder: Path
    place: Place
    labels: tuple[str, ...] | None = None
    orientation_known: bool = False


def listed_contacts(raw: Any, folder: Path, place: Place) -> list[ContactsChoice]:
    if raw is None:
        return []
    if isinstance(raw, list) and any(isinstance(item, dict) for item in raw):
        items = [(item, place / i) for i, item in enumerate(raw)]
    else:
        items = [(raw if isinstance(raw, dict) else {"matrix": raw}, place)]
    found = [
        ContactsChoice(validate(ContactsEntry, item, here), folder, here) for item, here in items
    ]
    for entry, _, here, *_ in found:
        if (entry.matrix is None) == (not entry.settings):
            raise here.error(
                'contacts need either "matrix" or "settings"',
                "Write matrix: all.csv, or settings: {home: home.csv, school: school.csv}.",
            )
    return found


def choose_contacts(
    model: Model,
    of_country: Sequence[ContactsChoice],
    raw: Any,
    added_strata: Iterable[str],
    folder: Path,
    place: Place,
) -> dict[str, ContactsChoice]:
    """Return the entry that applies to each stratification.

    Args:
        model: The model, still with its own file's strata.
        raw: The study's `contacts`.
    """
    keys = list(dict.fromkeys([*model.strata, *sorted(added_strata)]))
    chosen = _by_stratification(of_country, keys, keys)
    chosen |= _by_stratification(listed_contacts(raw, folder, place), keys, keys)
    home = Path(model.place.file).parent if model.place.lines else folder
    own = listed_contacts(model.data.get("contacts"), home, model.place / "contacts")
    implied = list(model.strata) if len(model.strata) == 1 else keys
    if chosen and len(implied) != 1:
        own = [one for one in own if one.entry.over]
    for over, one in _by_stratification(own, keys, implied).items():
        chosen.setdefault(over, one._replace(labels=model.strata.get(over)))
    return {key: chosen[key] for key in keys if key in chosen}


def _by_stratification(
    listed: Sequence[ContactsChoice], keys: Collection[str], implied: Sequence[str]
) -> dict[str, ContactsChoice]:
    found: dict[str, ContactsChoice] = {}
    for one in listed:
        if one.entry.over is None and len(implied) != 1:
            mend = 'Add "over", with its name.' if keys else 'Add "strata" to the study.'
            raise one.place.error("a contact matrix needs one stratification to apply to", mend)
        over = one.entry.over or implied[0]
        check_known(over, keys, "stratification", one.place / "over")
        if over in found:
            raise one.place.error(
                f'the contacts over "{over}" are given twice',
                'Give each matrix its own "over", or list those that add up under "settings".',
            )
        found[over] = one
    return found


def with_weights(model: Model, chosen: Mapping[str, ContactsChoice]) -> Model:
    """Return the model with a weight parameter for each contact setting."""
    taken = {*model.parameters, *model.observable, *model.strata}
    settings: list[str] = []
    for one in chosen.values():
        for setting in sorted(one.entry.settings):
            name, here = weight_name(setting), one.place / "settings" / setting
            check_name(name, here)
            if setting in settings:
                raise here.error(f'two matrices have the setting "{setting}"', "Rename one.")
            if name in taken:
                raise here.error(
                    f'the setting "{setting}" adds the parameter {name}, but the model has its '
                    f"own {name}",
                    "Rename it in the model, or give contacts without that setting.",
                )
            settings.append(setting)
    return with_contact_settings(model, settings)
