"""Stan's CSV files, whose comments say which rows are draws from the posterior."""

import math
import re

_HEADER = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+lp__,")
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\S+)")


def is_stan(text: str) -> bool:
    return bool(_HEADER.match(text))


def only_draws(text: str) -> tuple[str, int]:
    """Blank every line but the header and the draws. Also return the number of warm-up rows.

    Blanking keeps the line numbers right. The text may be several chains' files joined together.
    """
    lines = text.split("\n")
    settings: dict[str, str] = {}
    chains: list[list[int]] = []
    warm_up: set[int] = set()
    for index, line in enumerate(lines):
        if line.lstrip().startswith("#"):
            lines[index] = ""
            if setting := _SETTING.match(line):
                settings[setting[1]] = setting[2].lower()
            elif "Adaptation terminated" in line and chains:
                warm_up.update(chains[-1])
        elif line.startswith("lp__,"):
            lines[index] = "" if chains else line
            chains.append([])
        elif line.strip():
            chains[-1].append(index)
    if not warm_up:
        warm_up = {index for rows in chains for index in rows[: _leading_rows(settings)]}
    for index in warm_up:
        lines[index] = ""
    return "\n".join(lines), len(warm_up)


def _leading_rows(settings: dict[str, str]) -> int:
    if settings.get("method") == "variational":
        return 1  # The mean of the approximation.
    count, thin = settings.get("num_warmup", settings.get("warmup", "")), settings.get("thin", "1")
    saved = settings.get("save_warmup") in ("1", "true")
    if not saved or settings.get("algorithm") == "fixed_param":
        return 0
    readable = re.fullmatch(r"[0-9]{1,9} [1-9][0-9]{0,8}", f"{count} {thin}")
    return math.ceil(int(count) / int(thin)) if readable else 0
