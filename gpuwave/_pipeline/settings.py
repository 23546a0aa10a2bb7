"""Check the arguments of `denoise` that say what to compute."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwave._engines.rules import RULES
from gpuwave._pipeline.layout import Layout, arrange, transformed_axes
from gpuwave._pipeline.noise_model import NoiseModel
from gpuwave._transforms.arguments import as_integer, per_axis
from gpuwave._transforms.borders import as_mode
from gpuwave._transforms.filters import Bank, as_bank
from gpuwave._transforms.frames import Frame, wavelet_frame
from gpuwave._types import Shape
from gpuwave.methods import _BY_NAME, Auto, Method
from gpuwave.methods._formulas import check_number

DEFAULT_WAVELET = "sym4"
_THICK = 1.5  # times the finest spacing
_DEEP = 32  # with three axes this long, three levels leave next to no noise in the approximation


@dataclass(frozen=True, eq=False)
class Settings:
    layout: Layout
    method: Method
    rule: str
    # "median", "white", "auto", a model, or None for a method that needs no noise level.
    noise: str | NoiseModel | None
    strength: float
    mode: str
    # None for the default method's own filter banks, which follow from the data.
    frame: Frame | None
    # Whether neighbouring slices differ far more than neighbouring rows.
    thick: bool = False
    # Whether the data have had their say on that, and on denoising slices together.
    settled: bool = False

    @property
    def mixes_colours(self) -> bool:
        return isinstance(self.method, Auto) and self.layout.channels in (3, 4)

    @property
    def changes_nothing(self) -> bool:
        """Whether there is no noise to remove, or no band to remove it from."""
        no_bands = max(self.layout.extent) < 3 if self.frame is None else not self.frame.levels
        return no_bands or self.strength == 0 or (isinstance(self.noise, NoiseModel) and self.noise.sigma == 0)

    def for_part(self, shape: Shape) -> "Settings":
        """For some whole items of the data, which must be treated as the others are."""
        return replace(self, layout=replace(self.layout, shape=shape), settled=True)

    def by_slice(self) -> "Settings":
        return replace(self, layout=replace(self.layout, axes=self.layout.axes[1:]), thick=False)


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, or an object such as gw.methods.Fixed(10), not {method!r}")
    if method not in _BY_NAME:
        raise ValueError(f"method {method!r} is unknown; choose one of {', '.join(_BY_NAME)}")
    return _BY_NAME[method]()


def as_rule(rule: Any) -> str:
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule {rule!r} is unknown; choose one of {', '.join(RULES)}")
    return rule


def as_spacing(spacing: Any, axes: tuple[int, ...], ndim: int) -> tuple[float, ...] | None:
    """One step per transformed axis; it may also be given for every axis of the data."""
    if spacing is None:
        return None
    given = list(spacing) if np.iterable(spacing) else [spacing]
    given = [given[axis] for axis in axes] if len(given) == ndim > len(axes) else given
    steps = per_axis(given, len(axes), "spacing", lambda step: check_number(step, "spacing"))
    if not all(steps):
        raise ValueError(f"spacing must be positive, not {spacing!r}")
    return steps


def check_settings(
    shape: Shape,
    method: Method,
    *,
    sigma: Any = None,
    noise: Any = None,
    strength: Any = 1.0,
    wavelet: Any = None,
    level: Any = None,
    rule: Any = None,
    translation_invariant: bool = True,
    mode: Any = "symmetric",
    axes: Any = None,
    channel_axis: Any = None,
    spacing: Any = None,
) -> Settings:
    given, channel = transformed_axes(shape, axes, channel_axis)
    steps, mode = as_spacing(spacing, given, len(shape)), as_mode(mode)
    layout, frame = arrange(shape, given, channel, steps), None
    thick = steps is not None and steps[given.index(layout.axes[0])] >= _THICK * min(steps)
    if not (isinstance(method, Auto) and translation_invariant and all(x is None for x in (wavelet, level, rule))):
        banks = per_axis(DEFAULT_WAVELET if wavelet is None else wavelet, len(given), "wavelet", as_bank)
        depths = _default_depths(shape, given, banks, steps) if level is None else _depths(shape, given, level)
        order = [given.index(axis) for axis in layout.axes]
        banks, depths = tuple(banks[i] for i in order), tuple(depths[i] for i in order)
        frame = wavelet_frame(banks, depths, mode, not translation_invariant)
    if rule is not None and type(method).removed is not Method.removed:
        raise ValueError(f"rule {rule!r} does not apply to {method!r}, which uses no threshold; leave rule out")
    rule = as_rule(method.rule if rule is None else rule)
    noise = _noise(method, sigma, noise)
    return Settings(layout, method, rule, noise, check_number(strength, "strength"), mode, frame, thick)


def _noise(method: Method, sigma: Any, noise: Any) -> str | NoiseModel | None:
    if not (noise is None or isinstance(noise, NoiseModel) or (isinstance(noise, str) and noise in ("white", "auto"))):
        raise ValueError(f"noise must be 'white', 'auto' or a NoiseModel, not {noise!r}; give a number as sigma")
    if sigma is not None:
        if noise is not None and noise != "white":
            raise ValueError(f"sigma {sigma!r} and noise {noise!r} both describe the noise; pass one of them")
        noise = NoiseModel(sigma)
    if not method.needs_noise:
        return None
    if isinstance(method, Auto):
        return noise or "auto"
    return "median" if noise in (None, "white") else noise


def _depths(shape: Shape, axes: tuple[int, ...], level: Any) -> tuple[int, ...]:
    depths = per_axis(level, len(axes), "level", lambda depth: as_integer(depth, "level", least=0))
    for axis, depth in zip(axes, depths, strict=True):
        deepest = shape[axis].bit_length() - 1
        if depth > deepest and shape[axis] > 1:
            raise ValueError(
                f"level {depth} is too deep for axis {axis}, of length {shape[axis]}, which allows {deepest}; "
                "lower it, or give one level per axis"
            )
    return tuple(depth if shape[axis] > 1 else 0 for axis, depth in zip(axes, depths, strict=True))


def _default_depths(
    shape: Shape, axes: tuple[int, ...], banks: tuple[Bank, ...], steps: tuple[float, ...] | None
) -> tuple[int, ...]:
    """Each axis goes as deep as its own length allows; a coarsely sampled one stops at the same physical scale."""
    long = [axis for axis, bank in zip(axes, banks, strict=True) if shape[axis] >= bank.length]
    depths = []
    for i, axis in enumerate(axes):
        most = 6 if len(long) == 1 else 4 if sum(shape[other] >= _DEEP for other in axes) < 3 else 3
        fits = (shape[axis] // max(banks[i].length // 2, 1)).bit_length() - 1
        coarseness = 0 if steps is None else round(np.log2(steps[i] / min(steps)))
        # An axis shorter than the filter is mostly border, so it is left alone unless there is no other.
        depths.append(max(min(most - coarseness, fits), 1) if shape[axis] > 1 and (axis in long or not long) else 0)
    return tuple(depths)
