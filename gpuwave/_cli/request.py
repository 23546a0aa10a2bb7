"""What the options of ``gpuwave denoise`` ask for, with the files that they name read in."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.arguments import Settings
from gpuwave._api.outcome import measured_noise
from gpuwave._cli.terminal import as_product
from gpuwave._files import reader
from gpuwave._files.conversion import Converted
from gpuwave._files.volume import Volume
from gpuwave._noise.model import NoiseModel
from gpuwave._types import Array

_SAME_DIRECTION = 0.99  # the cosine between two files' axes, above which they are taken to agree


def settings_from(options: Namespace) -> Settings:
    """What the options say to compute, as far as that needs no file."""
    if options.sigma is not None and (options.camera or options.noise_from):
        other = "--camera" if options.camera else "--noise-from"
        raise ValueError(f"--sigma and {other} both describe the noise; pass one of them")
    return Settings(
        method=options.method,
        sigma=options.sigma,
        noise=NoiseModel.from_camera(*options.camera) if options.camera else options.noise,
        strength=options.strength,
        preserve=options.preserve,
        wavelet=options.wavelet,
        level=options.level,
        rule=options.rule,
        uses_series=not options.no_series,
    )


def denoises(options: Namespace) -> bool:
    """Whether the command is ``denoise``, and not one that only removes artefacts."""
    return bool(options.command == "denoise")


def activity(options: Namespace) -> str:
    """What the command does, for a progress bar."""
    return "Denoising" if denoises(options) else options.command.replace("remove-", "Removing ")


def files_read(options: Namespace) -> list[Path]:
    """The files that the options name to be read beside the scan."""
    return [path for path in (options.sigma, options.noise_from, options.mask) if isinstance(path, Path)]


def with_files(volume: Volume, options: Namespace) -> tuple[Volume, Settings]:
    """The scan with any ``--mask``, and the settings for it: along its own axes, or with ``--slices`` its last two.

    The files that were read join its ``"sources"``, so that none is ever replaced.
    """
    settings = replace(
        settings_from(options), **_layout(volume, options), is_ct=volume.metadata.get("modality") == "CT"
    )
    if isinstance(options.sigma, list):
        settings = replace(settings, sigma=_by_channel(options.sigma, volume))
    if isinstance(options.sigma, Path):
        settings = replace(settings, sigma=_fitted(options.sigma, "--sigma", volume))
    if options.noise_from:
        flat = _opened(options.noise_from, volume)
        with reader.explaining(options.noise_from):
            of_flat = Settings(**_layout(flat, options), uses_series=settings.uses_series)
            model = measured_noise(flat.data, of_flat, flat.mask)
        settings = replace(settings, noise=model)
    if options.mask:
        mask = Converted(_fitted(options.mask, "--mask", volume), bool, _is_set)
        is_alone = volume.mask is None and mask.shape == tuple(volume.data.shape)  # Then it can stay on disk.
        own_mask = True if volume.mask is None else volume.mask[...]
        volume = replace(volume, mask=mask if is_alone else mask[...] & own_mask)
    return volume, settings


def _layout(volume: Volume, options: Namespace) -> dict[str, Any]:
    """The arguments that say which of a scan's axes to transform."""
    kept = slice(-2 if options.slices else None, None)
    spacing = volume.spacing and volume.spacing[kept]
    axes = {"axes": volume.axes[kept], "channel_axis": volume.channel_axis, "series_axis": volume.series_axis}
    return axes | {"spacing": spacing}


def _by_channel(sigmas: list[float], volume: Volume) -> np.ndarray:
    """A list of `sigmas`, along the scan's colours, or else along its last axis that is so long and not spatial."""
    shape = tuple(volume.data.shape)
    fitting = [axis for axis, length in enumerate(shape) if axis not in volume.axes and length == len(sigmas)]
    axis = volume.channel_axis if volume.channel_axis in fitting else max(fitting, default=None)
    if axis is None:
        raise ValueError(f"--sigma has {len(sigmas)} values, but the scan does not have as many channels")
    return np.reshape(sigmas, (-1, *[1] * (len(shape) - axis - 1)))


def _opened(path: Path, volume: Volume) -> Volume:
    """Open a file that goes with a scan, and add it to that scan's sources."""
    other = reader.open_volume(path)
    volume.metadata["sources"] = [*volume.metadata["sources"], *other.metadata["sources"]]
    return other


def _fitted(path: Path, option: str, volume: Volume) -> Array:
    """The array in a file, shaped to broadcast to the scan. It stays on disk if it has the scan's very shape."""
    other = _opened(path, volume)
    if _is_turned(other, volume):
        warnings.warn(
            f"{option} {path} is oriented otherwise than the scan, and is applied as it is stored", stacklevel=2
        )
    shape = tuple(volume.data.shape)
    if tuple(other.data.shape) == shape:
        return other.data
    values = reader.loaded(other, path).data
    if values.shape == tuple(shape[axis] for axis in volume.axes)[-values.ndim :]:
        spatial = volume.axes[-values.ndim :]
        return values.reshape([length if axis in spatial else 1 for axis, length in enumerate(shape)])
    raise ValueError(f"{option} {path} has shape {as_product(values.shape)}, but the scan has {as_product(shape)}")


def _is_turned(one: Volume, other: Volume) -> bool:
    """Whether both scans are placed in space, and some axis of theirs points in different directions."""
    if one.affine is None or other.affine is None:
        return False
    first, second = one.affine[:3, :3], other.affine[:3, :3]
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return bool(((first * second).sum(axis=0) < _SAME_DIRECTION * lengths).any())


def _is_set(values: np.ndarray) -> np.ndarray:
    """Where a mask's values are neither 0 nor NaN."""
    return (values != 0) & (values == values)
