"""Lay out the report's panels."""

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Limits = tuple[float, float]  # the values shown as black and white

_PANEL = 4.2  # inches
_LABELS = 0.4  # inches, for the text above or below a row
_MARK = "tab:orange"  # of the zoomed part's outline
_WARNING = "tab:red"
_FEW = 0.01  # of the samples; if fewer changed, each is circled
_CIRCLE = 30  # square points
_USUAL = 4  # times the 90th percentile of what was removed; for noise, 3 standard deviations are less


@dataclass(frozen=True, eq=False)
class View:
    """One row of the report: a section before and after, as (rows, columns) or with colour last."""

    before: np.ndarray
    after: np.ndarray
    aspect: float  # a pixel's height over its width
    window: Limits
    label: str
    # What was removed from the valid samples, if the row starts a step. The rows after it keep its grey scale.
    removed: np.ndarray | None = None
    zoomed: tuple[slice, slice] | None = None  # the part that a later row enlarges


def _figure(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches, which a notebook can show without pyplot."""
    from matplotlib.figure import Figure

    class Report(Figure):
        """A figure that shows itself."""

        def _repr_png_(self) -> bytes:
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return Report((width, height), dpi=100, layout="constrained")


def pictures(views: list[View]) -> "Figure":
    """A row of before, after and removed for each view. The first must start a step."""
    from matplotlib.patches import Rectangle

    heights = [np.clip(view.before.shape[0] * view.aspect / view.before.shape[1], 0.1, 1.5) for view in views]
    titles = sum(view.removed is not None for view in views)
    figure = _figure(3 * _PANEL, _PANEL * sum(heights) + _LABELS * (len(views) + titles))
    panels = figure.subplots(len(views), 3, squeeze=False, height_ratios=heights)
    for row, view in zip(panels, views, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            difference = view.before - view.after
            if view.removed is not None:
                limit = _describe_step(row, view.removed, difference)
            _show(row[0], view.before, view.window, view.aspect)
            _show(row[1], view.after, view.window, view.aspect)
            _show(row[2], difference, (-limit, limit), view.aspect)
        row[0].set_ylabel(view.label)
        if view.zoomed:
            rows, columns = view.zoomed
            corner = columns.start - 0.5, rows.start - 0.5
            for panel in row:
                panel.add_patch(
                    Rectangle(corner, columns.stop - columns.start, rows.stop - rows.start, fill=False, ec=_MARK)
                )
    return figure


def _describe_step(row: "list[Axes]", removed: np.ndarray, difference: np.ndarray) -> float:
    """Give a `row` its titles, and return the size that is black or white in what was `removed`.

    Lone samples would be lost when the picture is shrunk, so those of the `difference` are circled.
    """
    changes = removed[removed != 0]
    if 0 < changes.size < _FEW * removed.size:
        summary = f"{changes.size} sample" + "s" * (changes.size > 1)
        limit = float(np.median(np.abs(changes)))
        rows, columns = np.nonzero(np.nan_to_num(difference))[:2]
        row[2].scatter(columns, rows, s=_CIRCLE, facecolors="none", edgecolors=_MARK, linewidths=0.5)
    else:
        spread = float(removed.std()) if removed.size else 0.0
        summary = f"standard deviation {spread:.3g}"
        # A dead column would outweigh all the other stripes.
        limit = min(3 * spread, _USUAL * float(np.percentile(np.abs(changes), 90))) if changes.size else 0.0
    for panel, title in zip(row, ("Before", "After", f"Removed ({summary})"), strict=True):
        panel.set_title(title)
    return limit or 1.0


def _show(panel: "Axes", x: np.ndarray, window: Limits, aspect: float) -> None:
    """Draw a section in a panel, and say below it what is black and white."""
    low, high = window
    panel.imshow(np.nan_to_num((x - low) / (high - low)).clip(0, 1), cmap="gray", vmin=0, vmax=1, aspect=aspect)
    panel.set(xticks=[], yticks=[], xlabel=f"black {low:.4g}, white {high:.4g}")


def signals(before: np.ndarray, after: np.ndarray, zoomed: slice) -> "Figure":
    """Plots of a signal before and after, of what was removed, and of the part that is `zoomed`."""
    figure = _figure(3 * _PANEL, 2 * _PANEL)
    *whole, close = figure.subplots(4)
    for panel, signal, title in zip(
        whole, (before, after, before - after), ("Before", "After", "Removed"), strict=True
    ):
        panel.plot(signal, linewidth=0.7)
        panel.axvspan(zoomed.start, zoomed.stop - 1, color=_MARK, alpha=0.2)
        panel.set_title(title)
    positions = np.arange(len(before))[zoomed]
    close.plot(positions, before[zoomed], color="0.6", linewidth=0.7, label="before")
    close.plot(positions, after[zoomed], label="after")
    close.set_title("Zoomed")
    close.legend(loc="upper right")
    return figure


def add_notes(figure: "Figure", notes: list[str], is_warning: bool) -> None:
    """Write the `notes` above the panels, a line each."""
    if notes:
        figure.set_figheight(figure.get_figheight() + _LABELS * len(notes))
        figure.suptitle("\n".join(notes), color=_WARNING if is_warning else "black")
