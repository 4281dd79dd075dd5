"""Draws panels of curves, each with a band of one standard deviation."""

import contextlib
import math
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.figure import Figure

_FONT = "DejaVu Sans"


class Curve(NamedTuple):
    x: Sequence[float]
    mean: Sequence[float]
    deviation: Sequence[float] | None = None
    color: str | None = None  # None is the panel's next.
    dashed: bool = False
    marker: str = "o"  # Shown for up to 12 points.


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: dict[str, Curve]
    log_x: bool = False
    log_y: bool | None = None  # None is for values that span more than a factor of 20.


def fonts_for(text: str) -> list[str] | None:
    """Installed fonts with the characters that the usual one lacks. None if some are in none."""
    has = lambda path: set(font_manager.get_font(path).get_charmap())
    missing, names = set(map(ord, text)) - has(font_manager.findfont(_FONT)), list[str]()
    for font in font_manager.fontManager.ttflist:
        if missing and font.style == "normal" and "Last Resort" not in font.name:
            with contextlib.suppress(OSError, RuntimeError):
                if found := missing & has(
                    font_manager.findfont(font_manager.FontProperties(family=[font.name]))
                ):
                    missing, names = missing - found, [*names, font.name]
    return None if missing else names


def draw(path: Path, title: str, panels: Sequence[Panel], columns: int) -> None:
    # Titles hold users' file names, which are not mathematics and may be in any script.
    style = {"text.parse_math": False, "font.family": [_FONT, *(fonts_for(title) or [])]}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        rows = math.ceil(len(panels) / columns)
        figure = Figure((max(6, 4.4 * columns), 3.3 * rows + 0.8), layout="constrained")
        figure.suptitle(textwrap.fill(title, max(55, 45 * columns)))
        fullest = max(panels, key=lambda panel: len(panel.curves))
        shared = all(panel.curves.keys() <= fullest.curves.keys() for panel in panels)
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1)
            _draw_panel(axes, panel)
            if not shared:
                axes.legend(frameon=False, fontsize="x-small")
            elif panel is fullest:
                _add_legend(figure, axes, most_columns=2 * columns)
        figure.savefig(path, dpi=110)


def _add_legend(figure: Figure, axes: "matplotlib.axes.Axes", most_columns: int) -> None:
    """Names the curves of `axes` below the panels, in as many columns as fit."""
    entries = axes.get_legend_handles_labels()
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def _draw_panel(axes: "matplotlib.axes.Axes", panel: Panel) -> None:
    values = np.concatenate([np.asarray(curve.mean, float) for curve in panel.curves.values()])
    values = values[np.isfinite(values)]
    wide = values.size and 0 < 20 * values.min() < values.max()
    log_y = wide if panel.log_y is None else panel.log_y
    for label, (x, mean, deviation, color, dashed, marker) in panel.curves.items():
        if len(x) == 1:
            axes.errorbar(x, mean, deviation, fmt=marker, label=label, color=color, linewidth=1)
            continue
        style = (marker if len(x) <= 12 else "") + ("--" if dashed else "-")
        (line,) = axes.plot(x, mean, style, label=label, color=color, markersize=3)
        if deviation is not None:
            low, high = np.subtract(mean, deviation), np.add(mean, deviation)
            if log_y:  # The upper edge mirrored, since the lower one may be negative.
                low = np.square(mean) / high
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(alpha=0.3)
    plain = ticker.StrMethodFormatter("{x:g}")
    if log_y:
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 1.5, values.max() * 1.5)
        if values.max() < 100 * values.min():  # Powers of ten alone would be one or two labels.
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(plain)
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    if panel.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
        axes.set_xticks(sorted({x for curve in panel.curves.values() for x in curve.x}))
        axes.xaxis.set_major_formatter(plain)
    elif panel.x_label == "epoch":
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
