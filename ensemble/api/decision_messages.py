"""What `ensemble decide` prints."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.api.messages import say, show_ending, table
from ensemble.results.decision_tables import decision_tables, how_it_was_found, information_in_words

if TYPE_CHECKING:
    import xarray as xr


def show_decision(tree: "xr.DataTree", folder: Path | None) -> None:
    say("\n".join([*json.loads(tree.attrs["answer"]), how_it_was_found(tree)]))
    for header, rows in decision_tables(tree).values():
        table(header, rows)
    if "information" in tree.children:
        say(" ".join(information_in_words(tree)))
    show_ending(tree, folder)
