"""MkDocs's hooks, which make a site that needs no network from pages that also suit GitHub."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _outside(page: Any, link: str, config: Any) -> tuple[Path, str] | None:
    """Return the file outside docs/ that a link leads to, and its address in the site."""
    docs = Path(config.docs_dir).resolve()
    target = (Path(page.abs_src_path).parent / link).resolve()
    if target.is_relative_to(docs) or not target.is_file():
        return None
    # A browser shows a text file, where it would download YAML.
    ending = "" if target.suffix in (".png", ".ipynb") else ".txt"
    return target, f"files/{target.relative_to(docs.parent).as_posix()}{ending}"


def on_files(files: Any, config: Any) -> None:
    """Copy the project's files that pages link to."""
    links = [(p, x) for p in files.documentation_pages() for x in _LINK.findall(p.content_string)]
    for target, address in {found for link in links if (found := _outside(*link, config))}:
        files.append(File.generated(config, address, abs_src_path=str(target)))


def on_page_markdown(markdown: str, page: Any, config: Any, **_: Any) -> str:
    def moved(link: re.Match[str]) -> str:
        found = _outside(page.file, link[0], config)
        return "../" * page.file.src_uri.count("/") + found[1] if found else link[0]

    return _LINK.sub(moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn LaTeX into MathML, which browsers draw by themselves."""

    def drawn(equation: re.Match[str]) -> str:
        display = "block" if equation[1] == "div" else "inline"
        mathml = convert(html.unescape(equation[2]), display=display)
        if unknown := re.search(r"\\[a-zA-Z]+", mathml):
            raise ValueError(f"The site cannot draw {unknown[0]} in: {equation[2]}")
        return mathml

    return _EQUATION.sub(drawn, content)
