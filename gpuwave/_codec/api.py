"""The public face of the codec."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuwave._api.arguments import Settings, as_spacing, transformed_axes
from gpuwave._api.denoise import denoise_with_outcome
from gpuwave._api.estimate import estimate_sigma
from gpuwave._api.masks import smoothly_filled, valid_region
from gpuwave._api.outcome import measured_spectrum
from gpuwave._api.running import Resources
from gpuwave._checks import as_integer, check_number, check_shape
from gpuwave._codec import adaptive, container, entropy, gaps, mdlq
from gpuwave._codec.container import CHANNEL, ITEM, MAX_SAMPLES, SPATIAL, Header
from gpuwave._codec.stream import Damaged, Reader, Writer
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise.model import NoiseModel, camera_of, typical_sigma
from gpuwave._types import Array

_STEP_PER_SIGMA = 0.8  # with no target: quantising then adds about a sixth to the error that denoising leaves
_LEAST_DEFAULT_STEP = 2.0**-12  # of data scaled to lie within 1: the step for data with no noise


def compress(
    data: Array,
    method: str = "auto",
    *,
    bpp: float | None = None,
    sigma: float | None = None,
    noise: str | NoiseModel | None = None,
    axes: Any = None,
    channel_axis: int | None = None,
    series_axis: int | None = None,
    spacing: Any = None,
    mask: Array | None = None,
) -> bytes:
    """Denoise and compress in one step. Padding, NaN and masked samples are kept exactly; the rest is lossy.

    Parameters
    ----------
    data : array
        A real signal, image or volume.
    method : {"auto", "mdlq"}
        "auto" codes the default denoiser's estimate. "mdlq" is the coder of Chang, Yu and Vetterli 2000.
    bpp : float, optional
        For "auto": a ceiling on the file's bits per pixel or voxel (all channels together), which it comes close
        to. By default the noise level sets the rate.
    sigma : float, optional
        The standard deviation of white noise, in the data's units.
    noise : {"auto", "white", "poisson", "rician"} or NoiseModel, optional
        As for `denoise`. "mdlq" assumes white noise unless it is given "auto" or a model, as it should be on CT. It
        then takes each band's level from the noise's power spectrum. It cannot take noise that follows the brightness.
    axes, channel_axis, series_axis, spacing, mask
        As for `denoise`. The spacing is stored. A series is denoised as one, and coded frame by frame.

    Returns
    -------
    bytes
        The content of a ``.gwz`` file.

    Examples
    --------
    >>> len(gw.compress(noisy, bpp=0.5)) <= 0.5 * noisy.size / 8
    True
    """
    given = as_array(data)
    host = data if isinstance(data, np.ma.MaskedArray) else engine_for(given).to_host(given)
    valid = None if mask is None else engine_for(mask).to_host(as_array(mask, "mask"))
    header = describe(host, method, axes, channel_axis, series_axis, spacing)
    return encode(host, header, bpp, sigma, noise, valid, series_axis)


def decompress(blob: bytes, *, max_samples: int = MAX_SAMPLES) -> np.ndarray:
    """Decode what `compress` wrote.

    Parameters
    ----------
    blob : bytes
        The content of a ``.gwz`` file. Anything truncated or altered raises ValueError.
    max_samples : int
        A file that claims more samples is refused before anything is allocated.

    Returns
    -------
    numpy.ndarray
        Of the data's shape, and of the type that `denoise` gives. ``gw.io.read`` also gives the spacing.

    Examples
    --------
    >>> bool(np.std(gw.decompress(gw.compress(noisy)) - clean) < 7)
    True
    """
    return decode(blob, max_samples)[1]


def describe(data: np.ndarray, method: str, axes: Any, channel_axis: Any, series_axis: Any, spacing: Any) -> Header:
    """The header for `data`, from the checked arguments of `compress`."""
    if method not in container.METHODS:
        raise ValueError(f"method {method!r} is unknown; choose 'auto' or 'mdlq'")
    check_shape(data.shape)
    if data.dtype.name not in container.TYPES or data.ndim > container.MAX_RANK:
        raise TypeError(
            f"data must be real, of at most {container.MAX_RANK} dimensions, not {data.ndim}-D {data.dtype}"
        )
    chosen, channel = transformed_axes(data.shape, axes, channel_axis, series_axis)
    steps = as_spacing(spacing, chosen, data.ndim)
    role_of = {channel: CHANNEL} | dict.fromkeys(chosen, SPATIAL)
    roles = tuple(role_of.get(axis, ITEM) for axis in range(data.ndim))
    in_order = steps and tuple(step for _, step in sorted(zip(chosen, steps, strict=True)))
    return Header(method, data.dtype.name, data.shape, roles, in_order, None, None)


def encode(
    data: np.ndarray,
    header: Header,
    bpp: float | None,
    sigma: float | None,
    noise: Any,
    mask: Array | None,
    series_axis: int | None = None,
) -> bytes:
    """The bytes of a .gwz file: the header, the coded samples, the exact invalid ones, and the checksum."""
    entropy.coder_library()  # If it is missing, say so before the denoising.
    if bpp is not None and (not check_number(bpp, "bpp") or header.method != "auto"):
        raise ValueError(f"bpp must be positive, and needs method 'auto' ('mdlq' sets its own rate), not {bpp!r}")
    spatial = len(header.axes(SPATIAL))
    channel = header.channel_axis
    layout: dict[str, Any] = {"axes": header.axes(SPATIAL), "channel_axis": channel}
    valid = valid_region(data, mask, **layout, spares_counts=header.method == "auto")
    original = np.asarray(data).astype(header.dtype)
    sigma = None if sigma is None else check_number(sigma, "sigma")
    settings = Settings(sigma=sigma, noise=noise, series_axis=series_axis, spacing=header.spacing, **layout)
    if header.method == "mdlq":
        estimate = original
        root_spectrum = _root_spectrum(original, settings, valid).transpose(_coding_order(header))
    else:
        estimate, noise_level = _denoised(original, settings, valid)
    out = container.begin(header)
    x, scale = _normalised(out, header, estimate, valid)
    tail = Writer()
    gaps.write(tail, original, valid)
    if header.method == "mdlq":
        return container.sealed(out + mdlq.encode(x, spatial, root_spectrum / scale) + tail)
    step = max(_STEP_PER_SIGMA * noise_level / scale, _LEAST_DEFAULT_STEP)
    depths, bands = adaptive.choose_bands(x, spatial, step)
    if bpp is None:
        return container.sealed(out + adaptive.encode(depths, bands, step) + tail)
    pixels = data.size // (1 if channel is None else data.shape[channel])
    room = int(bpp * pixels / 8) - len(out) - len(tail) - container.CHECKSUM_BYTES
    blob = container.sealed(out + adaptive.encode_within(depths, bands, step, room) + tail)
    if 8 * len(blob) > bpp * pixels:
        raise ValueError(
            f"bpp {bpp!r} is too low: the header and padding of these data take {8 * len(blob) / pixels:.3g}"
        )
    return blob


def _denoised(x: np.ndarray, settings: Settings, valid: Array) -> tuple[np.ndarray, float]:
    """The default's estimate, and the sigma of the noise that it found."""
    outcome = denoise_with_outcome(x, settings, Resources(), mask=valid)
    if outcome.is_ambiguous or outcome.asked.changes_nothing:  # What may be structure must not set the step.
        return outcome.result, 0.0
    if outcome.noise:
        return outcome.result, typical_sigma(outcome.noise)
    # Photon counts have no one level, so what was removed stands for it.
    removed = (x - outcome.result if valid is None else x[valid] - outcome.result[valid]).astype(float)
    return outcome.result, float(np.sqrt(np.sum(removed**2) / max(removed.size, 1)))


def _root_spectrum(x: np.ndarray, settings: Settings, valid: Array) -> np.ndarray:
    """For "mdlq": the root of the noise's power spectrum, with the data's rank. For white noise, just its sigma."""
    noise = settings.noise
    if noise in ("poisson", "rician") or (isinstance(noise, NoiseModel) and camera_of(noise)):
        raise ValueError(
            f"method 'mdlq' has one noise level a band, and cannot take noise {noise!r}; use method 'auto'"
        )
    if noise not in (None, "white"):
        return np.sqrt(measured_spectrum(x, settings, valid))
    sigma = settings.sigma
    if sigma is None:
        sigma = estimate_sigma(x, "sym8", axes=settings.axes, channel_axis=settings.channel_axis, mask=valid)
    return np.full((1,) * x.ndim, sigma)


def _coding_order(header: Header) -> tuple[int, ...]:
    """The order of the axes for the coders: items, channels, and then the transformed ones."""
    return (*header.axes(ITEM), *header.axes(CHANNEL), *header.axes(SPATIAL))


def _rotate_colours(header: Header, x: np.ndarray, inverse: bool) -> np.ndarray:
    """To or from opponent colours, if `x`, which is in coding order, has three channels."""
    if [header.shape[axis] for axis in header.axes(CHANNEL)] != [3]:
        return x
    matrix = dct_matrix(3).T if inverse else dct_matrix(3)
    return engine_for(x).apply_matrix(np.ascontiguousarray(x), matrix, len(header.axes(ITEM)))


def _normalised(out: Writer, header: Header, x: np.ndarray, valid: np.ndarray | None) -> tuple[np.ndarray, float]:
    """`x` in coding order, centred and scaled to lie within 1, and with no edge at the padding; and the scale.

    The centre and the scale are written to `out`.
    """
    values = x if valid is None else x[valid]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    centre = low / 2 + high / 2
    scale = high / 2 - low / 2 or 1.0
    out.real("d", centre, scale)
    if valid is not None:
        x = np.where(valid, x, centre)
    x = np.ascontiguousarray((x - centre).transpose(_coding_order(header)) / scale, np.float32)
    if valid is not None:
        x = smoothly_filled(x, np.ascontiguousarray(valid.transpose(_coding_order(header))))
    return _rotate_colours(header, x, inverse=False), scale


def decode(blob: Any, max_samples: int) -> tuple[Header, np.ndarray]:
    """The header and the samples of a .gwz file."""
    if not isinstance(blob, bytes | bytearray | memoryview):
        raise TypeError(f"blob must be the bytes that compress returned, not {type(blob).__name__}")
    header, data = container.opened(bytes(blob), as_integer(max_samples, "max_samples", least=1))
    x = _decoded_samples(header, data)
    gaps.restore(data, x)
    data.finish()
    return header, x


def _decoded_samples(header: Header, data: Reader) -> np.ndarray:
    """Undo the coder and `_normalised`. Invalid samples are not yet restored."""
    centre = data.real("d")
    scale = data.real("d", 0)
    order = _coding_order(header)
    shape = tuple(header.shape[axis] for axis in order)
    with np.errstate(all="ignore"):
        if header.method == "auto":
            x = adaptive.decode(data, shape)
        else:
            x = mdlq.decode(data, shape, len(header.axes(SPATIAL)))
        x = np.array(_rotate_colours(header, x, inverse=True).transpose(np.argsort(order)), header.dtype, order="C")
        x *= scale
        x += centre
    if not np.isfinite(x).all():
        raise Damaged("they decode to numbers out of range")
    return x


def with_geometry(header: Header, unit: str | None, affine: np.ndarray | None) -> Header:
    """The header with a scan's unit of length, if the format knows it, and its affine."""
    return replace(header, unit=unit if unit in container.UNITS else None, affine=affine)
