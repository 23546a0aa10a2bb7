"""PyWavelets' filters, as stencils for the engines."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pywt

from gpuwave._checks import WrongKindError
from gpuwave._engines import Stencil

Taps = tuple[float, ...]


@dataclass(frozen=True)
class Bank:
    """The (low-pass, high-pass) filters of a wavelet, in PyWavelets' order."""

    analysis: tuple[Taps, Taps]
    synthesis: tuple[Taps, Taps]
    orthogonal: bool

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The bank's hash, which is computed once."""
        return hash(self.analysis)

    @property
    def length(self) -> int:
        """The taps in each filter."""
        return len(self.analysis[0])

    @cached_property
    def centres(self) -> tuple[float, float]:
        """The centre of energy of each analysis filter, in taps."""
        energy = np.square(self.analysis)
        low, high = energy @ np.arange(self.length) / np.maximum(energy.sum(axis=1), 1e-300)
        return float(low), float(high)


def as_bank(wavelet: Any) -> Bank:
    """The filters of a wavelet that is given by name, or as PyWavelets' object."""
    if isinstance(wavelet, str):
        return _named_bank(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise WrongKindError(f"wavelet must be a name such as 'sym8' or a discrete pywt.Wavelet, not {wavelet!r}")
    dec_low, dec_high, rec_low, rec_high = (tuple(map(float, taps)) for taps in wavelet.filter_bank)
    return Bank((dec_low, dec_high), (rec_low, rec_high), bool(wavelet.orthogonal))


@lru_cache(maxsize=256)
def _named_bank(name: str) -> Bank:
    """The filters of one of PyWavelets' discrete wavelets."""
    try:
        return as_bank(pywt.Wavelet(name))
    except (ValueError, TypeError):
        raise ValueError(
            f"wavelet {name!r} is not a discrete wavelet; choose haar, db1-38, sym2-20, coif1-17, biorN.M, "
            "rbioN.M or dmey (pywt.wavelist(kind='discrete') lists them)"
        ) from None


def _reversed(filters: Any, gain: float = 1.0) -> np.ndarray:
    """Convolution filters as the taps of a correlation with one phase."""
    return gain * np.array(filters)[:, None, ::-1]


@lru_cache(maxsize=512)
def decimating(bank: Bank, periodization: bool, wrap: bool, extended_by: int = 0) -> Stencil:
    """The split of `dwt`, for an input that was extended at its start by `extended_by` samples."""
    offset = (bank.length // 2 if periodization else 1) - (bank.length - 1) + extended_by
    return Stencil(_reversed(bank.analysis), (offset,), step=2, wrap=wrap)


@lru_cache(maxsize=512)
def interpolating(bank: Bank, periodization: bool) -> Stencil:
    """The merge of `idwt`: even and odd outputs each use every second tap."""
    delay = bank.length // 2 - 1 if periodization else bank.length - 2
    filters = np.array(bank.synthesis)
    taps = np.stack([filters[:, (phase + delay) % 2 :: 2][:, ::-1] for phase in (0, 1)], axis=1)
    offsets = tuple((phase + delay) // 2 - (bank.length // 2 - 1) for phase in (0, 1))
    return Stencil(taps, offsets, step=2, wrap=True)


@lru_cache(maxsize=512)
def stationary(bank: Bank, level: int, gain: float) -> tuple[Stencil, Stencil]:
    """The split and merge of `swt` at `level` (0 is the finest), the analysis filters scaled by `gain`."""
    dilation = 2**level
    half = bank.length // 2
    return (
        Stencil(_reversed(bank.analysis, gain), ((1 - half) * dilation,), dilation=dilation, wrap=True),
        Stencil(_reversed(bank.synthesis, 0.5 / gain), (-half * dilation,), dilation=dilation, wrap=True),
    )
