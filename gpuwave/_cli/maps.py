"""``--removed`` and ``--noise-map``: arrays of the scan's shape, computed a window at a time as they are written."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gpuwave._api.arguments import Settings
from gpuwave._api.outcome import Outcome, measured_noise
from gpuwave._files import formats, writer
from gpuwave._files.stored import Computed
from gpuwave._files.volume import Volume
from gpuwave._noise.given import ShotNoise
from gpuwave._noise.model import NoiseModel, camera_of, sigmas_in
from gpuwave._types import Array, Window

_OF_THE_VALUES = "limits", "scaling", "extras", "misplaced"  # metadata that hold for the scan's own values alone


def like_scan(volume: Volume, data: Array) -> Volume:
    """Floats of the scan's shape, with its geometry."""
    metadata = {key: value for key, value in volume.metadata.items() if key not in _OF_THE_VALUES}
    return replace(volume, data=data, mask=None, metadata=metadata | {"stored_type": data.dtype})


def target_for(path: Path, option: str, like: Volume, overwrite: bool) -> writer.Target:
    """The checked destination of a map that is `like` a volume. Its format must hold floats, or signs would be lost."""
    holds_floats = formats.by_name(path) not in (None, "dicom", "png")
    if not holds_floats:
        raise ValueError(f"{option} needs a format that holds floats, such as .nii.gz, .tif or .npy, not {path}")
    return writer.target_for(path, like_scan(like, like.data), overwrite)


def removed(data: Array, result: Array) -> Array:
    """The data less the result. It is 0 where they are missing."""

    def difference(window: Window) -> np.ndarray:
        after = np.asarray(result[window])
        return np.subtract(data[window], after, out=np.zeros_like(after), where=np.isfinite(after))

    return Computed(result.shape, result.dtype, difference)


def noise_map(volume: Volume, result: Array, settings: Settings, outcome: Outcome) -> Array:
    """The noise's standard deviation at every sample: as it was given, as the result implies it, or as measured."""
    shape = tuple(result.shape)
    computed = partial(Computed, shape, np.finfo(result.dtype).dtype)
    camera = camera_of(settings.noise) if isinstance(settings.noise, NoiseModel) else None
    if shot_noise := ShotNoise() if settings.noise == "poisson" else camera:
        return computed(lambda window: shot_noise.sigma_at(np.asarray(result[window])))
    if settings.sigma is not None:
        is_whole = getattr(settings.sigma, "shape", None) == shape
        return computed((settings.sigma if is_whole else np.broadcast_to(settings.sigma, shape)).__getitem__)
    model = outcome.noise or measured_noise(volume.data, settings, volume.mask)
    assert model is not None
    return computed(partial(sigmas_in, model))
