"""Check the arguments that say what to compute, and make the denoiser that does it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwave._checks import as_axes, as_integer, callers_level, check_number, per_axis
from gpuwave._denoisers.default import DefaultDenoiser
from gpuwave._denoisers.dyadic import dyadic_frame
from gpuwave._denoisers.methods.names import BY_NAME
from gpuwave._denoisers.papers import PapersDenoiser
from gpuwave._engines.rules import RULES
from gpuwave._noise.model import NoiseModel
from gpuwave._pieces.layout import arrange
from gpuwave._pieces.source import Source
from gpuwave._transforms.borders import as_mode
from gpuwave._types import Shape
from gpuwave.methods import Auto, Method

_FROM_SKIMAGE = {"BayesShrink": "bayes", "VisuShrink": "visu"}
_THICK = 1.5  # times the finest spacing: slices that lie further apart count as thick


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `denoise` that say what to compute, as the caller gave them. Its docstring explains each."""

    method: str | Method = "auto"
    sigma: float | None = None
    noise: str | NoiseModel | None = None
    strength: float = 1.0
    wavelet: Any = None
    level: Any = None
    rule: str | None = None
    translation_invariant: bool = True
    mode: str = "symmetric"
    axes: Any = None
    channel_axis: int | None = None
    spacing: Any = None


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The arguments of `denoise` that say where and how to compute it. They do not change the result."""

    device: str = "auto"
    workers: int | None = None
    max_memory: int | str | None = None
    progress: Any = False


def denoiser_for(source: Source, settings: Settings) -> DefaultDenoiser | PapersDenoiser:
    """Check the `settings` against the data, and make the denoiser that they describe."""
    shape = tuple(source.data.shape)
    method = as_method(settings.method)
    axes, channel_axis = transformed_axes(shape, settings.axes, settings.channel_axis)
    spacing = as_spacing(settings.spacing, axes, len(shape))
    mode = as_mode(settings.mode)
    layout = arrange(shape, axes, channel_axis, spacing)
    noise = _noise(method, settings.sigma, settings.noise)
    strength = check_number(settings.strength, "strength")

    names_a_transform = any(value is not None for value in (settings.wavelet, settings.level, settings.rule))
    if isinstance(method, Auto) and settings.translation_invariant and not names_a_transform:
        thick = spacing is not None and spacing[axes.index(layout.axes[0])] >= _THICK * min(spacing)
        return DefaultDenoiser(layout, source.storage, noise, strength, mode, thick)

    decimated = not settings.translation_invariant
    frame = dyadic_frame(layout, axes, spacing, settings.wavelet, settings.level, mode, decimated)
    if settings.rule is not None and type(method).removed is not Method.removed:
        raise ValueError(
            f"rule {settings.rule!r} does not apply to {method!r}, which uses no threshold; leave rule out"
        )
    rule = as_rule(method.rule if settings.rule is None else settings.rule)
    return PapersDenoiser(layout, source.storage, noise, strength, method, rule, frame)


def as_method(method: Any) -> Method:
    """The `Method` that the argument is, or names."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, or an object such as gw.methods.Fixed(10), not {method!r}")
    if method in _FROM_SKIMAGE:
        raise ValueError(f"method {method!r} is spelt {_FROM_SKIMAGE[method]!r} here")
    if method not in BY_NAME:
        raise ValueError(f"method {method!r} is unknown; choose one of {', '.join(BY_NAME)}")
    return BY_NAME[method]()


def as_rule(rule: Any) -> str:
    """The argument, if it names a threshold rule."""
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule {rule!r} is unknown; choose one of {', '.join(RULES)}")
    return rule


def as_spacing(spacing: Any, axes: tuple[int, ...], ndim: int) -> tuple[float, ...] | None:
    """The distance between samples along each of the transformed `axes`. It may be given for all `ndim` axes."""
    if spacing is None:
        return None
    given = list(spacing) if np.iterable(spacing) else [spacing]
    given = [given[axis] for axis in axes] if len(given) == ndim > len(axes) else given
    steps = per_axis(given, len(axes), "spacing", lambda step: check_number(step, "spacing"))
    if not all(steps):
        raise ValueError(f"spacing must be positive, not {spacing!r}")
    return steps


def transformed_axes(shape: Shape, axes: Any, channel_axis: Any) -> tuple[tuple[int, ...], int | None]:
    """The axes to transform, in the order given, and the channel axis: both checked, and counted from the front."""
    channel = None
    if channel_axis is not None:
        (channel,) = as_axes(as_integer(channel_axis, "channel_axis"), len(shape), "channel_axis")
    elif axes is None and len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        warnings.warn(
            f"data of shape {shape} look like colour, but are treated as a volume; pass channel_axis=-1 for "
            f"colour, or axes={tuple(range(len(shape)))} to confirm a volume",
            stacklevel=callers_level(),
        )
    chosen = as_axes(axes, len(shape)) if axes is not None else tuple(a for a in range(len(shape)) if a != channel)
    if channel in chosen or not chosen:
        raise ValueError(
            f"channel_axis {channel_axis} cannot also be transformed; leave it out of axes, or pass neither"
        )
    return chosen, channel


def _noise(method: Method, sigma: Any, noise: Any) -> Any:
    """What the denoisers take as their `noise`, from the arguments `sigma` and `noise`.

    That is a `NoiseModel`; "auto", "white" or "median", for how to measure one; or None if the method needs none.
    """
    if not (noise is None or isinstance(noise, NoiseModel) or (isinstance(noise, str) and noise in ("white", "auto"))):
        raise ValueError(f"noise must be 'white', 'auto' or a NoiseModel, not {noise!r}; give a number as sigma")
    if isinstance(sigma, list | tuple) or len(getattr(sigma, "shape", ())) > 0:
        raise TypeError(
            f"sigma must be one real number, not {sigma!r}; leave it out to have each channel's measured, or pass the "
            "channels one by one: gw.denoise(x[..., i], sigma=sigmas[i])"
        )
    if getattr(sigma, "requires_grad", False):
        message = "sigma gets no gradient; to learn it, use sigma * gw.denoise(x / sigma, sigma=1)"
        warnings.warn(message, RuntimeWarning, stacklevel=callers_level())
    if sigma is not None:
        if noise is not None and noise != "white":
            raise ValueError(f"sigma {sigma!r} and noise {noise!r} both describe the noise; pass one of them")
        noise = NoiseModel(sigma)
    if not method.needs_noise:
        return None
    if isinstance(method, Auto):
        return noise or "auto"
    return "median" if noise in (None, "white") else noise
