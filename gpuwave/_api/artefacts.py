"""The public calls that remove stripes, rings and spikes."""

from typing import Any

from gpuwave._api import removers
from gpuwave._api.running import Resources, run_on
from gpuwave._engines.bridge import bridged
from gpuwave._pieces.source import open_source
from gpuwave._types import Array


@bridged
def remove_stripes(
    data: Array,
    axis: int,
    *,
    strength: float = 1.0,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Array | None = None,
    device: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    progress: Any = False,
    out: Any = None,
) -> Array:
    """Remove stripes that run along an axis: in a sinogram, a stack of projections or a micrograph.

    It finds full, partial, fluctuating and dead stripes, up to 48 samples wide, and whether they multiply the data or
    add to them. Dead and fluctuating columns are interpolated. Noise stays, and so do NaN, infinities and padding.

    Parameters
    ----------
    data : array
        Real, as for `denoise`, with at least 12 samples along the stripes and across them.
    axis : int
        The axis along which the stripes run. In CT it is that of the angles: 0 for (angles, columns) and for
        (angles, rows, columns).
    strength : float
        Above 1 takes fainter things for stripes, and below 1 only plainer ones. 0 returns the input.
    axes : (int, int), optional
        The axes of one picture, of which `axis` is one. By default the other is the last that is left. Each picture
        is treated alone.
    channel_axis : int, optional
        The axis of colour or other channels, which are treated one by one. A last axis of 3 or 4 is taken for one.
    mask, device, workers, max_memory, progress, out
        As for `denoise`.

    Returns
    -------
    array
        Of the input's shape, library, device and units, in the type that `denoise` gives.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sinogram = rng.normal(1, 0.01, (90, 128))
    >>> striped = sinogram * rng.normal(1, 0.03, 128)
    >>> bool(np.std(gw.remove_stripes(striped, axis=0) - sinogram) < np.std(striped - sinogram) / 3)
    True
    """
    resources = Resources(device=device, workers=workers, max_memory=max_memory, progress=progress)
    source = open_source(data, mask)
    remover = removers.for_stripes(source, axis, strength, axes, channel_axis)
    return run_on(data, source, remover, resources, out, "Removing stripes")[0]


@bridged
def remove_rings(
    data: Array,
    center: tuple[float, float] | None = None,
    *,
    strength: float = 1.0,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Array | None = None,
    device: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    progress: Any = False,
    out: Any = None,
) -> Array:
    """Remove rings and half rings from reconstructed CT slices with square pixels.

    Only the estimated rings are resampled and subtracted, so the slices lose no sharpness. The edges of round objects
    stay, and so do noise, NaN, infinities and padding. If you have the projections, `remove_stripes` does better.

    Parameters
    ----------
    data : array
        Real, as for `denoise`: a slice of at least 16 by 16 pixels, or a stack. Each slice has rings of its own.
    center : (float, float), optional
        The row and the column of the rings' centre in every slice, where the first pixel's middle is (0, 0). By
        default it is looked for in up to three slices, within 512 by 512 pixels about their middle.
    strength : float
        Above 1 takes fainter things for rings, and below 1 only plainer ones. 0 returns the input.
    axes : (int, int), optional
        The axes of the rows and the columns; by default the last two.
    channel_axis : int, optional
        As for `remove_stripes`.
    mask, device, workers, max_memory, progress, out
        As for `denoise`.

    Returns
    -------
    array
        Of the input's shape, library, device and units, in the type that `denoise` gives.

    Warns
    -----
    UserWarning
        If no centre can be found, as in slices that have no rings. They then come back unchanged.

    Examples
    --------
    >>> even = np.random.default_rng(0).normal(0, 10, (128, 128))
    >>> radius = np.hypot(*np.ogrid[-60:68, -70:58])
    >>> rings = sum(20 * np.exp(-((radius - r) ** 2) / 2) for r in (15, 32, 50))
    >>> bool(np.std(gw.remove_rings(even + rings) - even) < np.std(rings) / 3)
    True
    """
    resources = Resources(device=device, workers=workers, max_memory=max_memory, progress=progress)
    source = open_source(data, mask)
    remover = removers.for_rings(source, center, strength, axes, channel_axis, resources)
    return run_on(data, source, remover, resources, out, "Removing rings")[0]


@bridged
def remove_spikes(
    data: Array,
    *,
    strength: float = 1.0,
    axes: Any = None,
    channel_axis: int | None = None,
    series_axis: int | None = None,
    mask: Array | None = None,
    device: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    progress: Any = False,
    out: Any = None,
) -> Array:
    """Replace hot and dead pixels, zingers and cosmic rays by what their neighbours predict.

    They are judged against the measured noise, and in a stack also against the neighbouring frames. Every other sample
    keeps its value exactly. Stars and beads stay if they are 2 pixels wide at half their height, or wider.

    Parameters
    ----------
    data : array
        Real, as for `denoise`: a picture of at least 7 by 7 pixels, or a stack of them.
    strength : float
        Divides the height that a spike must have, which on even ground is about 5 sigma. 0 returns the input.
    axes : (int, int), optional
        The axes of one picture; by default the last two.
    channel_axis : int, optional
        As for `remove_stripes`.
    series_axis : int, optional
        The axis of the frames, slices or projections; by default the last one left that has three or more.
    mask, device, workers, max_memory, progress, out
        As for `denoise`.

    Returns
    -------
    array
        Of the input's shape, library, device and units, in the type that `denoise` gives.

    Examples
    --------
    >>> frame = np.random.default_rng(0).normal(100, 2, (64, 64))
    >>> frame[20, 30] = 4095
    >>> np.argwhere(gw.remove_spikes(frame) != frame).tolist()
    [[20, 30]]
    """
    resources = Resources(device=device, workers=workers, max_memory=max_memory, progress=progress)
    source = open_source(data, mask)
    remover = removers.for_spikes(source, strength, axes, channel_axis, series_axis)
    return run_on(data, source, remover, resources, out, "Removing spikes")[0]
