"""Whom to credit for a study's population and contacts."""

from collections.abc import Mapping
from typing import Any


def data_sources(study: Mapping[str, Any]) -> list[str]:
    """Return the credits for population and contacts in a study, as a result stores it."""
    contacts = study.get("contacts") or []
    entries = [*(study.get("strata") or {}).values()]
    entries += contacts if isinstance(contacts, list) else [contacts]
    return list(dict.fromkeys(e["source"] for e in entries if "source" in e))
