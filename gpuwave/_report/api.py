"""One picture of what denoising did."""

import io
import os
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwave._api.arguments import as_spacing, transformed_axes
from gpuwave._api.masks import valid_region
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.select import is_stored
from gpuwave._pieces.source import gather
from gpuwave._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOFT_TISSUE = -160.0, 240.0  # HU: the usual window, 400 wide about 40
_AIR = -1150, -850  # HU: where the darkest values of a CT slice lie
_LEAST_TISSUE = 0.05  # of a slice's samples, for it to be shown in that window
_PERCENTILES = 0.5, 99.5  # shown as black and white in other data
_PANEL = 4.2  # inches
_LEAST_HEIGHT = 0.5  # of the view across slices, over its width


def report(
    before: Array,
    after: Array,
    path: str | os.PathLike | None = None,
    *,
    window: tuple[float, float] | None = None,
    axes: Any = None,
    channel_axis: int | None = None,
    spacing: Any = None,
    mask: Array | None = None,
) -> "Figure":
    """Draw the data before and after, and what was removed, which should show no structure.

    A volume is shown by its middle slice and a view across the slices.

    Parameters
    ----------
    before, after : array
        Of one shape. Of time points and other items, the middle one is shown.
    path : path, optional
        Where to save the picture as PNG.
    window : (float, float), optional
        The values shown as black and white. By default soft tissue for CT, and else nearly the whole range.
    axes, channel_axis, spacing, mask
        As for `denoise`.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it.

    Examples
    --------
    >>> figure = gw.report(noisy, gw.denoise(noisy))
    >>> [panel.get_title() for panel in figure.axes[:2]]
    ['Before', 'After']
    """
    before = before if is_stored(before) else as_array(before)
    after = after if is_stored(after) else as_array(after)
    shape = tuple(before.shape)
    if shape != tuple(after.shape):
        raise ValueError(f"after has shape {tuple(after.shape)}, but before has {shape}; pass a result and its input")
    chosen, channel = transformed_axes(shape, axes, channel_axis)
    steps = dict(zip(chosen, as_spacing(spacing, chosen, len(shape)) or [1.0] * len(chosen), strict=True))
    shown = sorted(axis for axis in chosen if shape[axis] > 1)[-3:] or [chosen[-1]]
    views = [shown[-2:], *([[shown[0], shown[2]]] if len(shown) == 3 else [])]
    # Slices are stacked upwards, which puts a patient's head at the top.
    pairs = [[_section(x, view, channel)[:: -1 if i else 1] for x in (before, after)] for i, view in enumerate(views)]
    if len(shown) == 1:
        figure = _signals(*pairs[0])
    else:
        valid = None if mask is None else _section(np.broadcast_to(mask, shape), views[0], channel) > 0
        values, removed = _valid_values(pairs[0][0], pairs[0][1], valid)
        aspects = [steps[down] / steps[across] for down, across in views]
        stretch = 1
        if len(views) > 1:  # A thin stack would be a sliver.
            rows, columns = pairs[1][0].shape[:2]
            stretch = ceil(_LEAST_HEIGHT * columns / (rows * aspects[1]))
            aspects[1] *= stretch
        figure = _pictures(
            pairs, aspects, stretch, window or _window(values, pairs[0][0].ndim == 3), float(removed.std())
        )
    if path is not None:
        figure.savefig(path, format="png")
    return figure


def _section(x: Array, view: list[int], channel: int | None) -> np.ndarray:
    """The part of `x` along the axes in `view`, through the middle of the others. It is real, with colour last."""
    colour = [] if channel is None or x.shape[channel] < 3 or len(view) == 1 else [channel]
    index = [slice(0, n) if axis in view else slice(n // 2, n // 2 + 1) for axis, n in enumerate(x.shape)]
    if channel is not None:
        index[channel] = slice(0, 3 if colour else 1)
    part = engine_for(x).to_host(gather(x, index))
    order = [*view, *colour]
    part = np.moveaxis(part, order, range(len(order))).reshape([part.shape[axis] for axis in order])
    return np.abs(part) if part.dtype.kind == "c" else part.astype(float)


def _valid_values(before: np.ndarray, after: np.ndarray, mask: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The valid values of a slice after denoising, and what was removed from them."""
    valid = valid_region(before, mask, axes=(0, 1))
    chosen = np.ones(before.shape, bool) if valid is None else valid
    return (after[chosen], before[chosen] - after[chosen]) if chosen.any() else (np.zeros(1), np.zeros(1))


def _window(values: np.ndarray, colour: bool) -> tuple[float, float]:
    """The values to show as black and white: soft tissue if they look like CT, and else nearly their whole range."""
    low, high = np.percentile(values, _PERCENTILES)
    has_air = _AIR[0] < low < _AIR[1]
    has_tissue = np.mean((values > _SOFT_TISSUE[0]) & (values < _SOFT_TISSUE[1])) > _LEAST_TISSUE
    if has_air and has_tissue:
        return _SOFT_TISSUE
    return min(low, 0) if colour else low, max(high, np.nextafter(low, np.inf))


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


def _pictures(
    pairs: list[list[np.ndarray]], aspects: list[float], stretch: int, window: tuple[float, float], spread: float
) -> "Figure":
    """A row of before, after and removed for each pair of views.

    `aspects` are their pixels' heights over widths, of which the second includes a `stretch`. `spread` is the standard
    deviation of what was removed.
    """
    heights = [
        np.clip(pair[0].shape[0] * aspect / pair[0].shape[1], 0.1, 1.5)
        for pair, aspect in zip(pairs, aspects, strict=True)
    ]
    figure = _figure(3 * _PANEL, _PANEL * sum(heights) + 0.8)
    removed_limit = 3 * spread or 1.0
    panels = figure.subplots(len(pairs), 3, squeeze=False, height_ratios=heights)
    for row, (before, after), aspect in zip(panels, pairs, aspects, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            pictures = (before, window), (after, window), (before - after, (-removed_limit, removed_limit))
            for panel, (x, (low, high)) in zip(row, pictures, strict=True):
                panel.imshow(
                    np.nan_to_num((x - low) / (high - low)).clip(0, 1),
                    cmap="gray",
                    vmin=0,
                    vmax=1,
                    aspect=aspect,
                )
                panel.set(xticks=[], yticks=[])
    for panel, title in zip(panels[0], ("Before", "After", f"Removed (standard deviation {spread:.3g})"), strict=True):
        panel.set_title(title)
    for panel, (low, high) in zip(panels[-1], (window, window, (-removed_limit, removed_limit)), strict=True):
        panel.set_xlabel(f"black {low:.4g}, white {high:.4g}")
    if len(pairs) > 1:
        panels[0, 0].set_ylabel("middle slice")
        panels[1, 0].set_ylabel("across" + f", stretched {stretch} times" * (stretch > 1))
    return figure


def _signals(before: np.ndarray, after: np.ndarray) -> "Figure":
    """Plots of a signal before and after, and of what was removed."""
    figure = _figure(3 * _PANEL, 1.5 * _PANEL)
    lines = zip(
        figure.subplots(3, sharex=True),
        (before, after, before - after),
        ("Before", "After", "Removed"),
        strict=True,
    )
    for panel, signal, title in lines:
        panel.plot(signal, linewidth=0.7)
        panel.set_title(title)
    return figure
