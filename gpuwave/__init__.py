"""Fast wavelet transforms, published wavelet denoisers and a trained default, for images, volumes and CT stacks.

Names load on first use, so that importing the package, and ``gpuwave --help``, cost next to nothing.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuwave._version import __version__ as __version__

if TYPE_CHECKING:
    from pywt import Wavelet as Wavelet

    from gpuwave import ggd as ggd
    from gpuwave import io as io
    from gpuwave import methods as methods
    from gpuwave._api.artefacts import remove_rings as remove_rings
    from gpuwave._api.artefacts import remove_spikes as remove_spikes
    from gpuwave._api.artefacts import remove_stripes as remove_stripes
    from gpuwave._api.cycle_spin import cycle_spin as cycle_spin
    from gpuwave._api.denoise import denoise as denoise
    from gpuwave._api.estimate import estimate_noise as estimate_noise
    from gpuwave._api.estimate import estimate_sigma as estimate_sigma
    from gpuwave._api.shrink import select_thresholds as select_thresholds
    from gpuwave._api.shrink import shrink as shrink
    from gpuwave._api.threshold import threshold as threshold
    from gpuwave._api.threshold import threshold_firm as threshold_firm
    from gpuwave._codec.api import compress as compress
    from gpuwave._codec.api import decompress as decompress
    from gpuwave._noise.ambiguity import AmbiguousNoiseWarning as AmbiguousNoiseWarning
    from gpuwave._noise.model import NoiseModel as NoiseModel
    from gpuwave._report.api import report as report
    from gpuwave._transforms.decimated import dwtn as dwtn
    from gpuwave._transforms.decimated import idwtn as idwtn
    from gpuwave._transforms.decimated import wavedecn as wavedecn
    from gpuwave._transforms.decimated import waverecn as waverecn
    from gpuwave._transforms.images import dwt2 as dwt2
    from gpuwave._transforms.images import idwt2 as idwt2
    from gpuwave._transforms.images import iswt2 as iswt2
    from gpuwave._transforms.images import swt2 as swt2
    from gpuwave._transforms.images import wavedec2 as wavedec2
    from gpuwave._transforms.images import waverec2 as waverec2
    from gpuwave._transforms.multiresolution import imra as imra
    from gpuwave._transforms.multiresolution import imra2 as imra2
    from gpuwave._transforms.multiresolution import imran as imran
    from gpuwave._transforms.multiresolution import mra as mra
    from gpuwave._transforms.multiresolution import mra2 as mra2
    from gpuwave._transforms.multiresolution import mran as mran
    from gpuwave._transforms.packing import array_to_coeffs as array_to_coeffs
    from gpuwave._transforms.packing import coeffs_to_array as coeffs_to_array
    from gpuwave._transforms.packing import ravel_coeffs as ravel_coeffs
    from gpuwave._transforms.packing import unravel_coeffs as unravel_coeffs
    from gpuwave._transforms.partial import downcoef as downcoef
    from gpuwave._transforms.partial import pad as pad
    from gpuwave._transforms.partial import upcoef as upcoef
    from gpuwave._transforms.signals import dwt as dwt
    from gpuwave._transforms.signals import idwt as idwt
    from gpuwave._transforms.signals import iswt as iswt
    from gpuwave._transforms.signals import swt as swt
    from gpuwave._transforms.signals import wavedec as wavedec
    from gpuwave._transforms.signals import waverec as waverec
    from gpuwave._transforms.stationary import iswtn as iswtn
    from gpuwave._transforms.stationary import swtn as swtn

_SUBMODULES = ("ggd", "io", "methods")
# The names that are PyWavelets' own.
_PASSED_ON = """
BaseNode ContinuousWavelet DiscreteContinuousWavelet FswavedecnResult Modes Node Node2D NodeND Wavelet WaveletPacket
WaveletPacket2D WaveletPacketND central_frequency centrfrq cwt data dwt_coeff_len dwt_max_level dwtn_max_level
families frequency2scale fswavedecn fswaverecn integrate_wavelet intwave orthfilt orthogonal_filter_bank qmf scal2frq
scale2frequency swt_max_level wavedecn_shapes wavedecn_size wavelist
""".split()  # noqa: SIM905
_HOMES: dict[str, Sequence[str]] = {
    "gpuwave._api.denoise": ("denoise",),
    "gpuwave._api.artefacts": ("remove_stripes", "remove_rings", "remove_spikes"),
    "gpuwave._api.estimate": ("estimate_noise", "estimate_sigma"),
    "gpuwave._noise.model": ("NoiseModel",),
    "gpuwave._noise.ambiguity": ("AmbiguousNoiseWarning",),
    "gpuwave._api.threshold": ("threshold", "threshold_firm"),
    "gpuwave._api.shrink": ("select_thresholds", "shrink"),
    "gpuwave._api.cycle_spin": ("cycle_spin",),
    "gpuwave._report.api": ("report",),
    "gpuwave._codec.api": ("compress", "decompress"),
    "gpuwave._transforms.decimated": ("dwtn", "idwtn", "wavedecn", "waverecn"),
    "gpuwave._transforms.stationary": ("swtn", "iswtn"),
    "gpuwave._transforms.images": ("dwt2", "idwt2", "wavedec2", "waverec2", "swt2", "iswt2"),
    "gpuwave._transforms.signals": ("dwt", "idwt", "wavedec", "waverec", "swt", "iswt"),
    "gpuwave._transforms.packing": ("coeffs_to_array", "array_to_coeffs", "ravel_coeffs", "unravel_coeffs"),
    "gpuwave._transforms.partial": ("pad", "downcoef", "upcoef"),
    "gpuwave._transforms.multiresolution": ("mra", "imra", "mra2", "imra2", "mran", "imran"),
    "pywt": _PASSED_ON,
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

__all__ = [*_HOME_OF, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    """Import a public name from its home, when it is first used."""
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOME_OF[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    """The public names, whether or not they have been loaded."""
    return sorted({*__all__, "__version__"})
