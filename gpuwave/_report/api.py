"""The public face of the report, and the sections of the data that it shows."""

import os
from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwave._api.arguments import Settings, as_spacing, transformed_axes
from gpuwave._api.masks import valid_region
from gpuwave._api.outcome import chosen_preserve, would_be_ambiguous
from gpuwave._checks import check_number
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.select import is_stored
from gpuwave._files import placement
from gpuwave._files.checked import new_file
from gpuwave._files.names import as_path
from gpuwave._noise.probe import is_in_hounsfield_units
from gpuwave._pieces.source import gather, open_source
from gpuwave._report import panels, zoom
from gpuwave._report.panels import Limits, View
from gpuwave._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOFT_TISSUE = -160.0, 240.0  # HU: the usual window, 400 wide about 40
_LEAST_TISSUE = 0.05  # of a slice's samples, for it to be shown in that window
_PERCENTILES = 0.5, 99.5  # shown as black and white in other data
_LEAST_HEIGHT = 0.5  # of the view across slices, over its width
_AMBIGUOUS = (
    "Warning: the noise cannot be told from the structure, and where that is so, nothing was removed.\n"
    "If you know the noise, give it as sigma or noise."
)


def report(
    before: Array,
    after: Array,
    path: str | os.PathLike | None = None,
    *,
    window: tuple[float, float] | None = None,
    axes: Any = None,
    channel_axis: int | None = None,
    series_axis: int | None = None,
    spacing: Any = None,
    mask: Array | None = None,
    preserve: float | None = None,
) -> "Figure":
    """Draw the data before and after, and what was removed, which should show no structure.

    A volume is shown by its middle slice and a view across the slices. A flat part where much was removed is shown
    again, enlarged. A note says if local means were kept, or if the noise could not be told from the structure. If
    only a few samples changed, as by `remove_spikes`, they are circled.

    Parameters
    ----------
    before, after : array
        Of one shape. Of time points and other items, the middle one is shown.
    path : path, optional
        Where to save the picture as PNG.
    window : (float, float), optional
        The values shown as black and white. By default soft tissue for CT, and else nearly the whole range.
    axes, channel_axis, series_axis, spacing, mask
        As for `denoise`.
    preserve : float, optional
        What `denoise` was given, for the note. By default the note says what the default method chooses for CT.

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
    before = before.detach() if getattr(before, "requires_grad", False) else before  # It may be measured.
    before = before if is_stored(before) else as_array(before)
    after = after if is_stored(after) else as_array(after)
    shape = tuple(before.shape)
    if shape != tuple(after.shape):
        raise ValueError(f"after has shape {tuple(after.shape)}, but before has {shape}; pass a result and its input")
    chosen, channel = transformed_axes(shape, axes, channel_axis, series_axis)
    settings = Settings(axes=chosen, channel_axis=channel, series_axis=series_axis, spacing=spacing)
    figure, is_unchanged = draw(before, after, settings, mask, window)

    is_ambiguous = is_unchanged and would_be_ambiguous(before, settings, mask)
    if preserve is not None:
        annotate(figure, check_number(preserve, "preserve"), is_ambiguous)
    else:
        annotate(figure, chosen_preserve(before, settings, mask), is_ambiguous, "On CT, the default method keeps")
    if path is not None:
        _save(figure, path)
    return figure


def _save(figure: "Figure", path: Any) -> None:
    """Write a figure as PNG, to an open file or a path. An earlier picture is replaced only by a whole one."""
    if not isinstance(path, str | os.PathLike):
        figure.savefig(path, format="png")
        return
    with placement.staged(as_path(path), overwrite=True) as temporary, new_file(temporary) as file:
        figure.savefig(file, format="png")


def annotate(
    figure: "Figure", preserve: float, is_ambiguous: bool, verb: str = "The result keeps", warning: str | None = None
) -> None:
    """Note over what sigma local means were kept, whether the noise may be structure, and any other `warning`."""
    notes = _AMBIGUOUS.splitlines() if is_ambiguous else []
    if warning:
        notes += f"Warning: {warning}.".replace("; ", ";\n").splitlines()
    if preserve:
        notes.append(f"{verb} local means, with preserve={preserve:g}.")
    panels.add_notes(figure, notes, is_warning=is_ambiguous or bool(warning))


def main_view(before: Array, after: Array, settings: Settings, label: str) -> View:
    """The middle section of a step that came before denoising, along the two axes in `settings`."""
    shown, steps, channel = _shown_axes(tuple(before.shape), settings)
    given, result = (_section(x, shown, channel) for x in (before, after))
    valid, removed = _removed(given, result, None, len(shown))
    window = _window(result[valid] if valid.any() else np.zeros(1), colour=given.ndim == 3)
    return View(given, result, steps[shown[0]] / steps[shown[1]], window, label, removed[valid])


def draw(
    before: Array,
    after: Array,
    settings: Settings,
    mask: Array | None,
    window: Limits | None = None,
    earlier: Sequence[View] = (),
) -> tuple["Figure", bool]:
    """The report's panels, along the axes in `settings`; and whether nothing was removed from the main section.

    The views of any `earlier` steps come first.
    """
    shown, steps, channel = _shown_axes(tuple(before.shape), settings)
    plane = shown[-2:]

    # The main section, and what was removed from its valid samples.
    given, result = (_section(x, plane, channel) for x in (before, after))
    mask = _section(open_source(before, mask).mask, plane, channel) > 0 if mask is not None else None
    valid, removed = _removed(given, result, mask, len(plane))
    part = zoom.noisiest_part(result, removed, len(plane))
    if len(plane) == 1:
        return panels.signals(given, result, part[0]), not removed.any()

    window = window or _window(result[valid] if valid.any() else np.zeros(1), colour=given.ndim == 3)
    aspect = steps[plane[0]] / steps[plane[1]]
    label = ", ".join(["noise"] * bool(earlier) + ["middle slice"] * (len(shown) == 3))
    views = [*earlier, View(given, result, aspect, window, label, removed[valid], (part[0], part[1]))]
    if len(shown) == 3:
        across = [shown[0], shown[2]]
        sections = _section(before, across, channel), _section(after, across, channel)
        views.append(_view_across(*sections, steps[shown[0]] / steps[shown[2]], window))
    close = zoom.close_window(result[part], removed[part], window)
    views.append(View(given[part], result[part], aspect, close, "zoomed"))
    return panels.pictures(views), not removed.any()


def _shown_axes(shape: tuple[int, ...], settings: Settings) -> tuple[list[int], dict[int, float], int | None]:
    """The last three axes in `settings` that are longer than 1, the spacing along each, and the channel axis."""
    chosen, channel = transformed_axes(shape, settings.axes, settings.channel_axis)
    steps = dict(zip(chosen, as_spacing(settings.spacing, chosen, len(shape)) or [1.0] * len(chosen), strict=True))
    return sorted(axis for axis in chosen if shape[axis] > 1)[-3:] or [chosen[-1]], steps, channel


def _removed(
    given: np.ndarray, result: np.ndarray, mask: np.ndarray | None, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The valid samples of a section of that `rank`, and what was removed from those."""
    valid = valid_region(given, mask, axes=range(rank))
    valid = np.isfinite(result) if valid is None else valid & np.isfinite(result)
    return valid, np.subtract(given, result, out=np.zeros(given.shape), where=valid)


def _view_across(before: np.ndarray, after: np.ndarray, aspect: float, window: Limits) -> View:
    """The view across a stack's slices. They are stacked upwards, which puts a patient's head at the top."""
    rows, columns = before.shape[:2]
    stretch = ceil(_LEAST_HEIGHT * columns / (rows * aspect))  # A thin stack would be a sliver.
    label = "across" + f", stretched {stretch} times" * (stretch > 1)
    return View(before[::-1], after[::-1], aspect * stretch, window, label)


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


def _window(values: np.ndarray, colour: bool) -> Limits:
    """The values to show as black and white: soft tissue if they look like CT, and else nearly their whole range."""
    low, high = np.percentile(values, _PERCENTILES)
    has_tissue = np.mean((values > _SOFT_TISSUE[0]) & (values < _SOFT_TISSUE[1])) > _LEAST_TISSUE
    if has_tissue and is_in_hounsfield_units(values):
        return _SOFT_TISSUE
    return min(low, 0) if colour else low, max(high, np.nextafter(low, np.inf))
