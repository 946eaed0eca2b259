"""Repairs or explains the mistakes that people and word processors commonly make in YAML."""

import re
from collections.abc import Sequence

_INVISIBLE = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | dict.fromkeys("\x85\u2028\u2029\f\v", "\n")
)
_CURLY_QUOTED = re.compile("[\u201c\u201e\u2018][^\u201c\u201d\u2019]*[\u201c\u201d\u2019]?")
_TIGHT_COLON = re.compile(r"(?:^[ -]*|[{,] ?)([^\W\d]\w*):(?=[^\s\\/])")

# What is wrong, and how to correct it.
Mistake = tuple[str, str]

_CURLY_QUOTES: Mistake = ("curly quotes do not quote in YAML", 'Use straight quotes ("), or none.')
_DASH: Mistake = ("a list item starts with a typographic dash or a bullet", 'Start it with "- ".')
INVALID = "this is not valid YAML"
TABS: Mistake = ("the tabs in the indentation leave its depth unclear", "Indent with spaces only.")
AMBIGUOUS_COMMA = (
    "Write a point for decimals and nothing between thousands, as in 1500.25, "
    "and a space after each comma that separates values."
)
_LINE_MISTAKES: tuple[tuple[str, Mistake], ...] = (
    ("^ *[\u2013\u2014\u2022*] ", _DASH),
    ("(?:^ *|[:,\\[{-] *)[\u201c\u201e\u2018]", _CURLY_QUOTES),
    (r"^ *\w+ *=", ('"=" does not set a value in YAML', 'Write "name: value".')),
    (
        r'"[^"]*\\',
        ("a backslash is special inside double quotes", "Use single quotes, or / in a path."),
    ),
)


def tidy_lines(text: str) -> list[str]:
    """Split the text into lines, replacing no-break spaces and other invisible characters."""
    return [line if line.strip() else "" for line in text.translate(_INVISIBLE).split("\n")]


def without_tabs(line: str, width: int) -> str:
    content = line.lstrip(" \t")
    return line[: len(line) - len(content)].expandtabs(width) + content


def typographic(text: str) -> Mistake | None:
    """Detect curly quotes, or a typographic dash or bullet, in an unquoted scalar."""
    if _CURLY_QUOTED.fullmatch(text):
        return _CURLY_QUOTES
    return _DASH if text.startswith(("\u2013 ", "\u2014 ", "\u2022 ")) else None


def tight_colon(text: str) -> Mistake | None:
    """Detect a missing space after a key's colon, as in "days:100"."""
    if match := _TIGHT_COLON.search(text[:500]):
        return f'a space is missing after "{match[1]}:"', f'Write "{match[1]}: " and the value.'
    return None


def explain(problem: str, lines: Sequence[str], at: int, began: int) -> tuple[int, Mistake]:
    """Translate the YAML parser's `problem` into a line number and a `Mistake`.

    `at` is the line where the parser stopped, and `began` is where the construct that it was
    reading began. Lines count from 1.
    """
    content = (n for n in range(at - 1, 0, -1) if lines[n - 1].partition("#")[0].strip())
    for number in (at, began, next(content, at)):
        line = lines[number - 1][:500].partition(" #")[0]
        mistakes = (mistake for pattern, mistake in _LINE_MISTAKES if re.search(pattern, line))
        if mistake := next(mistakes, None) or tight_colon(line):
            return number, mistake
    for opener, closer in ("[]", "{}"):
        if f"',' or '{closer}'" in problem:
            return began, (
                f'the "{opener}" here is not closed, or a comma is missing inside it',
                f'Separate the values with commas and end with "{closer}".',
            )
    if "end of stream" in problem:
        return began, ("the quote that opens here is never closed", "Add the closing quote.")
    if "expected ':'" in problem:
        return began, ("this line has no colon", 'Write "name: value", or start a comment with #.')
    return at, (
        f"{INVALID} ({problem})",
        "Indent the entries of one section alike, and put quotes around text that has "
        '": " in it or starts with a symbol.',
    )
