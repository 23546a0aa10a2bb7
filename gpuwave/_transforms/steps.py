"""One split or merge along one axis, and the tree of them that makes a level of a separable transform of any rank."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpuwave._engines import Stencil, TransformPrimitives
from gpuwave._engines.dtypes import complex_type, is_complex
from gpuwave._transforms import filters
from gpuwave._transforms.borders import WRAPPING, extend
from gpuwave._transforms.filters import Bank
from gpuwave._types import Array, Shape

_PLANE = ("aa", "ad", "da", "dd")


@dataclass(frozen=True)
class Pass:
    """A split (analysis) or a merge (synthesis) along one axis, to `length` samples.

    A split may first continue its input by `margins`, in the border `mode`.
    """

    axis: int
    stencil: Stencil
    length: int
    margins: tuple[int, int] = (0, 0)
    mode: str = "constant"


# A function in the place of a pass does the split or the merge in its own way, as the codec's do.
Step = Pass | Callable[..., Any]


def band_length(length: int, bank: Bank, mode: str) -> int:
    """How many coefficients `dwt` makes of `length` samples."""
    return (length + 1) // 2 if mode == "periodization" else (length + bank.length - 1) // 2


def decimation(shape: Shape, axis: int, bank: Bank, mode: str) -> Pass:
    """The pass of PyWavelets' `dwt` along one axis.

    The engines mirror and wrap by themselves; other modes extend first.
    """
    length = band_length(shape[axis], bank, mode)
    if mode == "periodization":
        return Pass(axis, filters.decimating(bank, True, True), length, (0, shape[axis] % 2))
    margins = (0, 0) if mode in ("symmetric", "periodic") else (bank.length - 2, bank.length - 1)
    return Pass(axis, filters.decimating(bank, False, mode in WRAPPING, margins[0]), length, margins, mode)


def interpolation(shape: Shape, axis: int, bank: Bank, mode: str) -> Pass:
    """The pass of PyWavelets' `idwt` along one axis, for bands of that `shape`."""
    length = 2 * shape[axis] if mode == "periodization" else 2 * shape[axis] - bank.length + 2
    if length < 1:
        raise ValueError(
            f"coeffs have {shape[axis]} samples along axis {axis}, too few for a wavelet of {bank.length} taps; "
            "pass the wavelet and mode of the forward transform"
        )
    return Pass(axis, filters.interpolating(bank, mode == "periodization"), length)


def split(engine: TransformPrimitives, x: Array, step: Pass) -> list[Array]:
    """The low-pass and the high-pass band of `x`, which may be complex."""
    axis = step.axis
    stencil = step.stencil
    length = step.length
    x = extend(engine, x, axis, *step.margins, step.mode)
    if not is_complex(engine, x.dtype):
        return engine.split(x, axis, stencil, length)
    real = engine.split(engine.xp.real(x), axis, stencil, length)
    imaginary = engine.split(engine.xp.imag(x), axis, stencil, length)
    return [to_complex(engine, *parts) for parts in zip(real, imaginary, strict=True)]


def merge(engine: TransformPrimitives, low: Array | None, high: Array | None, step: Pass) -> Array:
    """The samples that a `low` and a `high` band make, which may be complex. A band that is None counts as zeros."""
    axis = step.axis
    stencil = step.stencil
    length = step.length
    bands = [band for band in (low, high) if band is not None]
    if len(bands) == 1:
        stencil = stencil.channels(int(low is None))
    if not is_complex(engine, bands[0].dtype):
        return engine.merge(bands, axis, stencil, length)
    parts = ([part(band) for band in bands] for part in (engine.xp.real, engine.xp.imag))
    return to_complex(engine, *(engine.merge(part, axis, stencil, length) for part in parts))


def to_complex(engine: TransformPrimitives, real: Array, imaginary: Array) -> Array:
    """``real + 1j * imaginary``, at the precision of the parts."""
    dtype = complex_type(engine, real.dtype)
    return engine.xp.astype(real, dtype) + 1j * engine.xp.astype(imaginary, dtype)


def analyse(engine: TransformPrimitives, x: Array, splits: Sequence[Step]) -> dict[str, Array]:
    """Apply one split per axis, giving the bands under PyWavelets' keys ('aa', 'ad', ...)."""
    with engine.device_context():
        return _analyse(engine, x, splits, "")


def _analyse(engine: TransformPrimitives, x: Array, splits: Sequence[Step], key: str) -> dict[str, Array]:
    """The bands that the remaining `splits` make of `x`, which is the band called `key` so far."""
    if not splits:
        return {key: x}
    if plane := _as_plane(engine, x, splits):
        bands_of_plane = engine.split_plane(x, *plane)
        return {key + letters: band for letters, band in zip(_PLANE, bands_of_plane, strict=True)}
    low, high = split(engine, x, splits[0]) if isinstance(splits[0], Pass) else splits[0](x)
    bands = _analyse(engine, low, splits[1:], key + "a")
    del low
    return bands | _analyse(engine, high, splits[1:], key + "d")


def synthesise(engine: TransformPrimitives, bands: Mapping[str, Array], merges: Sequence[Step]) -> Array:
    """Undo `analyse`. Missing bands count as zeros."""
    with engine.device_context():
        return _synthesise(engine, bands, merges, "")


def _synthesise(
    engine: TransformPrimitives, bands: Mapping[str, Array], merges: Sequence[Step], key: str
) -> Array | None:
    """The band called `key`, from the remaining `merges` of those whose keys start so; None if all are missing."""
    if not merges:
        return bands.get(key)
    bands_of_plane = [bands[key + letters] for letters in _PLANE if key + letters in bands]
    if len(bands_of_plane) == 4 and (plane := _as_plane(engine, bands_of_plane[0], merges)):
        return engine.merge_plane(bands_of_plane, *plane)
    low, high = (_synthesise(engine, bands, merges[1:], key + letter) for letter in "ad")
    if low is None and high is None:
        return None
    return merge(engine, low, high, merges[0]) if isinstance(merges[0], Pass) else merges[0](low, high)


def _as_plane(engine: TransformPrimitives, x: Array, steps: Sequence[Step]) -> tuple[list[Stencil], list[int]] | None:
    """The stencils and the lengths for `split_plane` or `merge_plane`; None unless the `steps` are just that."""
    plain = [step for step in steps if isinstance(step, Pass) and not any(step.margins)]
    if len(steps) != 2 or [step.axis for step in plain] != [x.ndim - 2, x.ndim - 1] or is_complex(engine, x.dtype):
        return None
    return [step.stencil for step in plain], [step.length for step in plain]
