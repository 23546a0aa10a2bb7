"""One level along one axis, and the tree of such steps that makes a level of any rank."""

from collections.abc import Callable, Mapping, Sequence

from gpuwave._engines import Engine, Stencil
from gpuwave._engines.dtypes import complex_type, is_complex
from gpuwave._transforms import filters
from gpuwave._transforms.borders import WRAPPING, extend
from gpuwave._transforms.filters import Bank
from gpuwave._types import Array

Split = Callable[[Array], Sequence[Array]]
Merge = Callable[[Array | None, Array | None], Array]


def band_length(length: int, bank: Bank, mode: str) -> int:
    return (length + 1) // 2 if mode == "periodization" else (length + bank.length - 1) // 2


def decimate(engine: Engine, x: Array, axis: int, bank: Bank, mode: str) -> list[Array]:
    """PyWavelets' `dwt` along one axis. The engines mirror and wrap by themselves; other modes extend first."""
    length, before = x.shape[axis], 0
    if mode == "periodization":
        x = extend(engine, x, axis, 0, length % 2, "constant")
    elif mode not in ("symmetric", "periodic"):
        before = bank.length - 2
        x = extend(engine, x, axis, before, bank.length - 1, mode)
    stencil = filters.decimating(bank, mode == "periodization", mode in WRAPPING, before)
    return split(engine, x, axis, stencil, band_length(length, bank, mode))


def interpolate(engine: Engine, low: Array | None, high: Array | None, axis: int, bank: Bank, mode: str) -> Array:
    """PyWavelets' `idwt` along one axis."""
    given = next(band for band in (low, high) if band is not None).shape[axis]
    length = 2 * given if mode == "periodization" else 2 * given - bank.length + 2
    if length < 1:
        raise ValueError(
            f"coeffs have {given} samples along axis {axis}, too few for a wavelet of {bank.length} taps; "
            "pass the wavelet and mode of the forward transform"
        )
    return merge(engine, low, high, axis, filters.interpolating(bank, mode == "periodization"), length)


def split(engine: Engine, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
    """The engine's split, for complex arrays too."""
    if not is_complex(engine, x.dtype):
        return engine.split(x, axis, stencil, length)
    real, imaginary = (engine.split(part(x), axis, stencil, length) for part in (engine.xp.real, engine.xp.imag))
    return [to_complex(engine, *parts) for parts in zip(real, imaginary, strict=True)]


def merge(engine: Engine, low: Array | None, high: Array | None, axis: int, stencil: Stencil, length: int) -> Array:
    """The engine's merge, for complex arrays too. A band that is None counts as zeros."""
    bands = [band for band in (low, high) if band is not None]
    if len(bands) == 1:
        stencil = stencil.channels(int(low is None))
    if not is_complex(engine, bands[0].dtype):
        return engine.merge(bands, axis, stencil, length)
    parts = ([part(band) for band in bands] for part in (engine.xp.real, engine.xp.imag))
    return to_complex(engine, *(engine.merge(part, axis, stencil, length) for part in parts))


def to_complex(engine: Engine, real: Array, imaginary: Array) -> Array:
    dtype = complex_type(engine, real.dtype)
    return engine.xp.astype(real, dtype) + 1j * engine.xp.astype(imaginary, dtype)


def analyse(engine: Engine, x: Array, splits: Sequence[Split]) -> dict[str, Array]:
    """Apply one split per axis, giving the bands under PyWavelets' keys ('aa', 'ad', ...)."""
    with engine.working():
        return _analyse(x, splits, "")


def _analyse(x: Array, splits: Sequence[Split], key: str) -> dict[str, Array]:
    if not splits:
        return {key: x}
    low, high = splits[0](x)
    bands = _analyse(low, splits[1:], key + "a")
    del low
    return bands | _analyse(high, splits[1:], key + "d")


def synthesise(engine: Engine, bands: Mapping[str, Array], merges: Sequence[Merge]) -> Array:
    """Undo `analyse`. Missing bands count as zeros."""
    with engine.working():
        return _synthesise(bands, merges, "")


def _synthesise(bands: Mapping[str, Array], merges: Sequence[Merge], key: str) -> Array | None:
    if not merges:
        return bands.get(key)
    low, high = (_synthesise(bands, merges[1:], key + letter) for letter in "ad")
    return None if low is None and high is None else merges[0](low, high)
