"""A slider with a box to type in, for one control or for one parameter's strata."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import InlineStyleSheet
from bokeh.models.widgets import RangeSlider, Select, Slider, TextInput

from ensemble.errors import InputError
from ensemble.explorer.control import StudyControl, Values

_SLIDER = """
.bk-slider-title { font-size: 14px; font-weight: 600; overflow: hidden; text-overflow: ellipsis; }
.noUi-target { margin-inline: 8px; }
"""
_BOX = ".bk-input { padding: 0 4px; font-size: 13px; text-align: right; }"
_LOGARITHMIC_STEP = 0.05
_PLAIN, _CHANGED, _WRONG = "#9aa4ad", "#0072B2", "#D55E00"


class Widget:
    """A slider and a text box. With several controls, a menu chooses the stratum that they set.

    `on_change` is called with a control and its new values, or with the error in what was typed.
    Bokeh may read a title as TeX, so the title is only the name, which is an identifier.
    """

    def __init__(
        self,
        controls: Sequence[StudyControl],
        on_change: Callable[[StudyControl, Values | InputError], None],
    ) -> None:
        self.controls, self._on_change = controls, on_change
        self._values = {control: control.start for control in controls}
        self._control, self._is_showing = controls[0], False
        is_range = len(self._control.start) == 2
        slider: Any = RangeSlider if is_range else Slider
        self._slider = slider(
            title=self._control.name,
            start=0,
            end=1,
            value=(0, 1) if is_range else 0,
            show_value=False,
            tooltips=False,
            sizing_mode="stretch_width",
            min_width=0,
            margin=(0, 8, 0, 0),
            stylesheets=[InlineStyleSheet(css=_SLIDER)],
        )
        self._box = TextInput(
            width=128, margin=0, align="end", stylesheets=[InlineStyleSheet(css=_BOX)]
        )
        self.root: Any = row(self._slider, self._box, sizing_mode="stretch_width")
        if len(controls) > 1:
            options: Any = [(str(i), control.stratum) for i, control in enumerate(controls)]
            strata = Select(options=options, value="0", width=128, margin=(4, 0, 0, 0), align="end")
            strata.on_change("value", self._choose)
            self.root = column(self.root, strata, sizing_mode="stretch_width")
        self._show()
        self._slider.on_change("value", self._slide)
        self._box.on_change("value", self._type)

    def reset(self) -> None:
        self._values = {control: control.start for control in self.controls}
        self._show()

    def _choose(self, attr: str, old: str, new: str) -> None:
        self._control = self.controls[int(new)]
        self._show()

    def _slide(self, attr: str, old: float | Values, new: float | Values) -> None:
        if self._is_showing:
            return
        control, values = self._control, []
        positions = new if isinstance(new, tuple | list) else [new]
        for position, value, start in zip(
            positions, self._values[control], control.start, strict=True
        ):
            if math.isinf(start) and position >= self._slider.end:
                values.append(start)
            elif (
                len(positions) > 1
                and abs(position - self._position(value)) < self._slider.step / 1.9
            ):
                values.append(value)  # The handle that was not moved is reported rounded.
            else:
                values.append(
                    float(f"{10**position:.2g}" if control.is_logarithmic else f"{position:.12g}")
                )
        self._set(tuple(values), slider_too=False)

    def _position(self, value: float) -> float:
        if not self._control.is_logarithmic:
            return value
        return math.log10(value if value > 0 else self._control.low)

    def _type(self, attr: str, old: str, new: str) -> None:
        if self._is_showing:
            return
        try:
            values = self._control.parse(new)
        except InputError as error:
            self._slider.bar_color = _WRONG
            self._on_change(self._control, error)
        else:
            self._set(values, slider_too=True)

    def _set(self, values: Values, slider_too: bool) -> None:
        self._values[self._control] = values
        self._show(slider_too)
        self._on_change(self._control, values)

    def _show(self, slider_too: bool = True) -> None:
        control, values = self._control, self._values[self._control]
        self._is_showing = True
        try:
            self._box.value = control.text(values)
            self._slider.bar_color = _PLAIN if values == control.start else _CHANGED
            if slider_too:
                # The slider's range grows to include a typed value.
                ends = [control.low, control.high, *(x for x in values if abs(x) < 1e15)]
                step = _LOGARITHMIC_STEP if control.is_logarithmic else control.step
                # The slider's stops are counted from `low`, and should be round numbers.
                low = step * math.floor(min(map(self._position, ends)) / step + 1e-9)
                high = max(map(self._position, ends))
                shown = tuple(min(max(self._position(x), low), high) for x in sorted(values))
                position = shown if len(shown) > 1 else shown[0]
                # A browser that saw the value outside the ends would move it, as if by hand.
                self._slider.start = min(low, self._slider.start)
                self._slider.end = max(high, self._slider.end)
                self._slider.value = position
                self._slider.update(start=low, end=high, step=step)
        finally:
            self._is_showing = False
