"""Shapes on a page, written as SVG or PNG in a small share of the time that matplotlib takes.

Lengths are in points, from the top left corner.
"""

import functools
import html
import importlib.util
import io
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LINE_SPACING = 1.2
# In line widths, alternately drawn and left out.
_DASHES = {"-": (), "--": (3.7, 1.6), "-.": (6.4, 1.6, 1, 1.6), ":": (1, 1.65)}
_NOT_IN_XML = re.compile("[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_SVG_UNITS = 10  # in a point
_PIXELS, _OVERSAMPLING = 2, 2


class Stroke(NamedTuple):
    """A line through `points`, which are (point, x and y)."""

    points: np.ndarray
    colour: str
    width: float
    dashes: str = "-"
    alpha: float = 1.0


class Area(NamedTuple):
    points: np.ndarray
    colour: str
    alpha: float = 1.0


class Dots(NamedTuple):
    points: np.ndarray
    colour: str
    diameter: float
    alpha: float = 1.0


class Text(NamedTuple):
    """Lines of text, whose middle is at the height `y`. If `upwards`, they are turned about it."""

    x: float
    y: float
    text: str
    size: float = 10
    anchor: str = "middle"
    bold: bool = False
    upwards: bool = False

    def baselines(self) -> list[tuple[float, str]]:
        """Return each line, with how far below `y` its baseline is."""
        lines = _NOT_IN_XML.sub("\ufffd", self.text).split("\n")
        first = 0.35 - LINE_SPACING * (len(lines) - 1) / 2
        return [(self.size * (first + LINE_SPACING * i), line) for i, line in enumerate(lines)]


def text_height(text: str, size: float) -> float:
    return LINE_SPACING * size * (text.count("\n") + 1) if text else 0.0


def text_width(text: str, size: float) -> float:
    """Estimate a text's width in DejaVu Sans, which is wider than its stand-ins."""
    return size * max(sum(map(_ems, line)) for line in text.split("\n"))


@functools.cache
def _ems(letter: str) -> float:
    if letter in "mwMW%@" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return (
        0.3
        if letter in "iljI.,:;' "
        else 0.41
        if letter in "frt-()"
        else 0.64 + 0.08 * letter.isupper()
    )


@dataclass
class Drawing:
    width: float
    height: float
    shapes: list[Stroke | Area | Dots | Text] = field(default_factory=list)

    def svg(self) -> bytes:
        box = f"0 0 {_svg(self.width)} {_svg(self.height)}"
        shapes = "".join(map(_element, self.shapes))
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{self.width:.0f}pt" '
            f'height="{self.height:.0f}pt" viewBox="{box}" stroke-linejoin="round" '
            'font-family="DejaVu Sans,Helvetica,Arial,sans-serif">'
            f'<rect width="100%" height="100%" fill="#fff"/>{shapes}</svg>'
        ).encode()

    def png(self) -> bytes:
        """Paint the shapes larger and then shrink them, since Pillow leaves edges jagged."""
        from PIL import Image, ImageDraw

        scale = _PIXELS * _OVERSAMPLING
        image = Image.new("RGB", (round(scale * self.width), round(scale * self.height)), "white")
        pen = ImageDraw.Draw(image, "RGBA")
        for shape in self.shapes:
            if isinstance(shape, Text):
                continue
            ink, points = f"{shape.colour}{round(255 * shape.alpha):02x}", scale * shape.points
            if isinstance(shape, Area):
                pen.polygon(points.ravel().tolist(), ink)
            elif isinstance(shape, Dots):
                for centre in points.tolist():
                    pen.circle(centre, scale * shape.diameter / 2, ink)
            else:
                for dash in _dashed(points, scale * shape.width * np.array(_DASHES[shape.dashes])):
                    pen.line(dash.ravel().tolist(), ink, round(scale * shape.width))
        image = image.reduce(_OVERSAMPLING)
        for shape in self.shapes:
            if isinstance(shape, Text):
                _paint_text(image, shape)
        image.save(buffer := io.BytesIO(), "png", compress_level=1)
        return buffer.getvalue()


def _svg(length: float) -> int:
    return round(_SVG_UNITS * length)


def _element(shape: Stroke | Area | Dots | Text) -> str:
    if isinstance(shape, Text):
        place = f"translate({_svg(shape.x)} {_svg(shape.y)})" + " rotate(-90)" * shape.upwards
        look = f'font-size="{_svg(shape.size)}" text-anchor="{shape.anchor}"'
        look += ' font-weight="bold"' * shape.bold
        return "".join(
            f'<text transform="{place}" y="{_svg(y)}" {look}>{html.escape(line)}</text>'
            for y, line in shape.baselines()
        )
    points = np.rint(_SVG_UNITS * shape.points).astype(int)
    if isinstance(shape, Dots):
        radius = _svg(shape.diameter / 2)
        dots = "".join(f'<circle cx="{x}" cy="{y}" r="{radius}"/>' for x, y in points.tolist())
        return f'<g fill="{shape.colour}" fill-opacity="{shape.alpha}">{dots}</g>'
    steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist()))
    path = f'<path d="m{points[0, 0]} {points[0, 1]} {steps}" opacity="{shape.alpha}"'
    if isinstance(shape, Area):
        return f'{path} fill="{shape.colour}"/>'
    dashes = " ".join(str(_svg(shape.width * length)) for length in _DASHES[shape.dashes])
    return (
        f'{path} fill="none" stroke="{shape.colour}" stroke-width="{_svg(shape.width)}" '
        f'stroke-dasharray="{dashes or "none"}"/>'
    )


def _dashed(points: np.ndarray, pattern: np.ndarray) -> list[np.ndarray]:
    """Cut a line into its dashes."""
    if not pattern.size:
        return [points]
    along = np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())
    ends = np.append(0, np.tile(pattern, int(along[-1] / pattern.sum()) + 1).cumsum()[:-1])
    cuts = np.stack([np.interp(ends, along, values) for values in points.T], axis=1)
    at = np.searchsorted(along, ends)
    return [
        np.vstack([cuts[i], points[at[i] : at[i + 1]], cuts[i + 1]]) for i in range(0, len(ends), 2)
    ]


def _paint_text(image: Any, text: Text) -> None:
    from PIL import Image, ImageDraw

    font, (x, y) = _font(text.size, text.bold), (round(_PIXELS * n) for n in (text.x, text.y))
    anchor = {"start": "ls", "middle": "ms", "end": "rs"}[text.anchor]
    if not text.upwards:
        for below, line in text.baselines():
            ImageDraw.Draw(image).text((x, y + _PIXELS * below), line, "black", font, anchor)
        return
    reach = round(_PIXELS * text_width(text.text, text.size))
    level = Image.new("RGBA", (2 * reach, 2 * reach))
    _paint_text(level, text._replace(x=reach / _PIXELS, y=reach / _PIXELS, upwards=False))
    image.paste("black", (x - reach, y - reach), level.rotate(90))


@functools.cache
def _font(size: float, bold: bool) -> Any:
    """Return the font that comes with matplotlib, without importing that."""
    from PIL import ImageFont

    spec: Any = importlib.util.find_spec("matplotlib")
    name = f"DejaVuSans{'-Bold' * bold}.ttf"
    try:
        return ImageFont.truetype(
            Path(spec.origin).parent / "mpl-data/fonts/ttf" / name, _PIXELS * size
        )
    except OSError:  # Some Linux distributions move it.
        return ImageFont.load_default(_PIXELS * size)
