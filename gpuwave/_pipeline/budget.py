"""How much memory the work takes, and how much of it fits in a budget."""

import re
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

from gpuwave._engines import Engine
from gpuwave._noise.mosaic import mosaic_for
from gpuwave._pipeline.lattice import lattice_size
from gpuwave._pipeline.settings import Settings
from gpuwave._pipeline.tiles import Cutting, smallest_size, whole_size
from gpuwave._transforms.frames import Frame

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SHARE_OF_FREE = 0.6
_SURVEY_ARRAYS = 17  # mosaic-sized arrays that estimating the noise holds at once
_SIGNAL_RINGS, _PLANE_RINGS = 16, 260
OVERHEAD = 1 << 20


def as_bytes(max_memory: Any) -> int | None:
    """A number of bytes, or text such as "2GB" (powers of 1000) or "512MiB" (powers of 1024)."""
    size = max_memory
    if isinstance(max_memory, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", max_memory.lower())
        size = match and float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""]
    elif max_memory is None:
        return None
    if isinstance(size, bool) or not isinstance(size, Real) or not 1 <= float(size) < float("inf"):
        raise ValueError(f"max_memory must be a positive number of bytes, or text such as '2GB', not {max_memory!r}")
    return int(float(size))


def default_budget(engine: Engine, needed: int) -> int:
    """A share of what is free. Small jobs do not ask, which takes longer than they do."""
    free = engine.free_memory() if needed > 1 << 26 else None
    return 1 << 62 if free is None else int(free * _SHARE_OF_FREE)


@dataclass(frozen=True)
class Costs:
    """Bytes for one item."""

    per_sample: int  # of a tile
    survey: int
    per_band: int  # the sample of one band
    measuring: int  # held beside a tile, or beside the samples, while a method measures
    bands: int  # samples that must be held together

    def whole(self, cuttings: list[Cutting]) -> int:
        return max(self.per_sample * whole_size(cuttings) + self.reserved, self.survey)

    def least(self, cuttings: list[Cutting]) -> int:
        return max(self.per_sample * smallest_size(tuple(cuttings)) + self.reserved, self.survey)

    @property
    def reserved(self) -> int:
        return self.bands * self.per_band + self.measuring


def costs(engine: Engine, settings: Settings, frame: Frame, width: int, parts: int) -> Costs:
    """`width` is the bytes of one float, and `parts` how many floats make a sample."""
    method, extent, levels = settings.method, settings.layout.extent, len(frame.levels)
    if settings.frame is None:
        arrays: float = levels + 3 + 3 * max(len(extent) - 2, 0) + (engine.temporaries if parts == 1 else 12)
        # The CPU kernel keeps rings of whole rows, which count where a tile has few.
        arrays += _SIGNAL_RINGS if len(extent) == 1 else _PLANE_RINGS / min(prod(extent[:-1]), 128)
    else:
        # Decimated bands shrink, but a short axis grows by the filter's length.
        growth = max(prod(frame.band_shape(extent, 0)) * 2 ** len(extent) / prod(extent), 1) if frame.decimated else 1
        arrays = growth * (levels + 2 * len(extent) + 2 + method._temporaries + engine.temporaries)
    sampled = lattice_size(frame.band_shape(extent, 0)) if method._measures or settings.noise == "median" else 0
    bands = sum(len(frame.keys(level)) for level in range(levels)) if method._joint else 1
    return Costs(
        per_sample=int((max(arrays, 7) + 1) * width * parts) + 3,
        survey=mosaic_for(extent).size * width * parts * _SURVEY_ARRAYS,
        per_band=sampled * width * 2 * (2 + method._features),
        measuring=sampled * bands * method._measuring_bytes,
        bands=bands,
    )


def check_budget(budget: int, least: int, settings: Settings) -> None:
    if budget < least:
        reason = f", as {settings.method!r} cannot work in tiles" if settings.method._whole else ""
        raise ValueError(
            f"max_memory of {budget / 1e6:.4g} MB is too small for items of shape {settings.layout.extent}{reason}; "
            f"the least that would do is {-(-least // 10**6)}MB"
        )
