"""Cut an output as a page shows it, and tell a stale one from another processor's."""

import re
from difflib import SequenceMatcher

CUT = "..."
_NUMBER = re.compile(r"((?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
_FIGURE = r"\d[\d,.]*(?:e[-+]?\d+)?"
# Times, rates, a search's length, rounding errors, and a table's rule, which follows its figures.
_IGNORED = re.compile(
    rf"{_FIGURE}(?: million| billion)?"
    r"(?= ?(?:ms|s|seconds?|minutes?)\b| (?:\w+ )?a second| plans were)"
    rf"|(?<=Numerical error: )(?:up to|under|below) {_FIGURE}%|─+"
)
_R_HAT_AND_ESS = re.compile(r" (?:1|1\.0\d*|0\.99\d*) +[\d,]+$", re.MULTILINE)
# Rounding sends a Markov chain or a search another way on each kind of processor.
_TOLERANCES = {"fit": 0.15, "backtest": 0.15, "decide": 0.02}


def excerpt(output: str, shown: str) -> str:
    """Return the output, with the cuts that `shown` marks by lines of three dots."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    parts = [part.strip().splitlines() for part in re.split(r"(?m)^\.\.\.$", shown)]
    kept, start = [], 0
    for i, part in enumerate(parts):
        if i:
            kept.append(CUT)
        if (part or len(parts) == 1) and start < len(lines):
            start = _likest(part[0], lines, start) if i else 0
            end = _likest(part[-1], lines, start) + 1 if i < len(parts) - 1 else len(lines)
            kept += lines[start:end]
            start = end
    return "".join(f"{line}\n" for line in kept)


def _likest(line: str, lines: list[str], start: int) -> int:
    def likeness(i: int) -> float:
        return SequenceMatcher(None, line.split(), lines[i].split(), autojunk=False).ratio()

    return max(range(start, len(lines)), key=likeness)


def tolerance_of(code: str) -> float:
    """Return the share by which the results of the jobs in this code differ between processors."""
    jobs = re.findall(r"\bensemble[ .](\w+)", code)
    return max((_TOLERANCES.get(job, 0) for job in jobs), default=0)


def agree(shown: str, found: str, tolerance: float = 0) -> bool:
    """Whether two outputs have the same words, and the same numbers but for their last digits."""
    old, new = (_words_and_numbers(text, tolerance) for text in (shown, found))
    return old[::2] == new[::2] and all(
        _is_close(a, b, tolerance) for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def _words_and_numbers(text: str, tolerance: float) -> list[str]:
    text = _R_HAT_AND_ESS.sub("", text) if tolerance else text
    return _NUMBER.split(" ".join(_IGNORED.sub("", text).split()))


def _is_close(a: str, b: str, tolerance: float) -> bool:
    x, y = (float(text.replace(",", "")) for text in (a, b))
    return abs(x - y) <= max(1.001 * min(_last_place(a), _last_place(b)), tolerance * max(x, y))


def _last_place(number: str) -> float:
    """Return the unit of the last digit that can be trusted, or 0 for a count or a date."""
    if number.isdigit():
        return 0
    digits, _, exponent = number.replace(",", "").partition("e")
    whole, _, decimals = digits.partition(".")
    # A rounded 87,900 has three significant digits, and float32 has about five to trust.
    zeros = min(len(whole) - len(whole.rstrip("0")), max(len(whole) - 3, 0))
    unit = 10.0 ** (int(exponent or 0) + (-len(decimals) or zeros))
    return max(unit, 1e-4 * float(number.replace(",", "")))
