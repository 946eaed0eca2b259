"""Whom to credit for a study's population and contacts."""

from collections.abc import Mapping
from typing import Any


def data_sources(study: Mapping[str, Any]) -> list[str]:
    """`study` is as it is stored with a result."""
    contacts = study.get("contacts") or []
    entries = [*(study.get("strata") or {}).values()]
    entries += contacts if isinstance(contacts, list) else [contacts]
    return list(dict.fromkeys(e["source"] for e in entries if "source" in e))
