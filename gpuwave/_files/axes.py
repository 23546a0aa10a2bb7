"""Axes by their letters: T for time, Z, Y and X for space, C for channels, S for colour, and Q for any other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwave._api.arguments import looks_like_colour
from gpuwave._files.views import Transposed
from gpuwave._files.volume import INTERVAL, Volume, alpha_mask, lacks_slice_distance, spacing_from
from gpuwave._types import Array, Shape

_SPACE = "ZYX"
# The usual names of axes that are not space, in files that name theirs.
NOT_SPACE = {"t": "T", "time": "T", "c": "C", "channel": "C", "channels": "C", "band": "C"}


def space_letters(count: int) -> str:
    """The letters of that many spatial axes, the slowest first. Any before the last three are Q."""
    return _SPACE[-count:].rjust(count, "Q")


def colour_axis(shape: Shape) -> int | None:
    """The axis of colour in an array that says nothing of its axes. Only an unmistakable shape has one."""
    return 2 if len(shape) == 3 and looks_like_colour(shape) else None


def volume_with_letters(
    data: Array, letters: str, steps: dict[str, Any] | None = None, unit: str | None = None, **metadata: Any
) -> Volume:
    """The volume whose axes have these `letters`. `steps` has the distances along those of Z, Y and X that are known.

    Three or four channels along the last axis are taken for colour.
    """
    if letters.endswith("C") and "S" not in letters and data.shape[-1] in (3, 4):
        letters = letters[:-1] + "S"
    spatial = [letter for letter in _SPACE if letter in letters]
    spacing, assumptions = spacing_from([(steps or {}).get(letter) for letter in spatial])
    return Volume(
        data,
        spacing,
        metadata=metadata | assumptions | {"letters": letters},
        axes=tuple(map(letters.index, spatial)),
        channel_axis=letters.index("S") if "S" in letters else None,
        unit=unit if spacing else None,
    )


def without_single_items(data: Array, letters: str) -> tuple[Array, str]:
    """An array and its letters, less the axes of length 1 other than Y and X."""
    kept = [axis for axis, letter in enumerate(letters) if letter in "YX" or data.shape[axis] > 1]
    return Transposed(data, kept), "".join(letters[axis] for axis in kept)


def letters_of(volume: Volume) -> str:
    """A letter for each of a volume's axes: its source's, or else by their roles."""
    rank = len(volume.data.shape)
    known = volume.metadata.get("letters", "")
    if len(known) == rank:
        return known
    letters = dict(zip(volume.axes[::-1], _SPACE[::-1], strict=False)) | {volume.channel_axis: "S"}
    others = iter("TC")
    return "".join(letters.get(axis) or next(others, "Q") for axis in range(rank))


def checked_letters(text: Any) -> str:
    """The `axes` argument in capitals."""
    letters = text.upper() if isinstance(text, str) else ""
    named = letters.replace("Q", "")
    if not set(letters) <= set("TCZYXSQ") or len(set(named)) < len(named) or set(named).isdisjoint(_SPACE):
        raise ValueError(
            f"axes must be a letter for each axis, such as TZYX, not {text!r}: Z, Y and X for space, T for time, "
            "C for channels and S for colour, each at most once, and Q for any other"
        )
    return letters


def restated(volume: Volume, text: str) -> Volume:
    """The volume with the axes that a user states. Each distance stays with its axis of the array.

    The letters may leave out the axes of length 1.
    """
    shape = tuple(volume.data.shape)
    letters = _for_each_axis(checked_letters(text), shape)
    distances = dict(zip(volume.axes, volume.spacing or (), strict=False))
    if lacks_slice_distance(volume):
        del distances[volume.axes[0]]
    steps = {letter: distances.get(axis) for axis, letter in enumerate(letters)}
    stated = volume_with_letters(volume.data, letters, steps, volume.unit)
    metadata = volume.metadata | stated.metadata
    if (stated.axes, stated.channel_axis) == (volume.axes, volume.channel_axis):
        return replace(volume, metadata=volume.metadata | {"letters": metadata["letters"]})
    metadata |= {"is_restated": True, "tiff_spacing": (None,) * 3}  # The source's header no longer describes it.
    if "T" not in letters:
        metadata |= {"interval": None, "extras": [name for name in metadata.get("extras", ()) if name != INTERVAL]}
    mask = None if _masks_only_alpha(volume) else volume.mask
    return replace(stated, mask=mask, metadata=metadata, affine=_affine_for(volume, stated.axes))


def _for_each_axis(letters: str, shape: Shape) -> str:
    """The letters for an array of that shape, with Q for any axes of length 1 that they leave out."""
    if len(letters) == len(shape):
        return letters
    if len(letters) != sum(length > 1 for length in shape):
        raise ValueError(f"axes {letters} names {len(letters)} axes, but the data have shape {shape}")
    remaining = iter(letters)
    return "".join(next(remaining) if length > 1 else "Q" for length in shape)


def _masks_only_alpha(volume: Volume) -> bool:
    """Whether the volume's mask does no more than leave out what was taken for an alpha channel."""
    if volume.channel_axis is None or not isinstance(volume.mask, np.ndarray):
        return False
    alpha = alpha_mask(volume.data.shape, volume.channel_axis, colours=1)
    return alpha is not None and alpha.shape == volume.mask.shape


def _affine_for(volume: Volume, axes: Sequence[int]) -> np.ndarray | None:
    """The volume's affine for some of its spatial `axes`, in their order; None if it does not cover them."""
    if volume.affine is None or not set(axes) <= set(volume.axes[-3:]):
        return None
    columns = [volume.axes[::-1].index(axis) for axis in axes[::-1]]
    return volume.affine[:, columns + [column for column in range(4) if column not in columns]]


def in_plain_order(volume: Volume) -> Volume:
    """A view of the volume as (items, space, colour), with no axis of length 1."""
    shape = volume.data.shape
    space = [axis for axis in volume.axes if shape[axis] > 1] or [volume.axes[-1]]
    colour = [axis for axis in [volume.channel_axis] if axis is not None and shape[axis] > 1]
    items = [axis for axis, length in enumerate(shape) if length > 1 and axis not in (*space, *colour)]
    letters = letters_of(volume)
    new_letters = "".join(letters[axis] for axis in items) + space_letters(len(space)) + "S" * len(colour)
    return Volume(
        Transposed(volume.data, items + space + colour),
        volume.spacing and tuple(volume.spacing[volume.axes.index(axis)] for axis in space),
        metadata=volume.metadata | {"letters": new_letters, "is_restated": True},
        axes=tuple(range(len(items), len(items) + len(space))),
        channel_axis=-1 if colour else None,
        unit=volume.unit,
        affine=_affine_for(volume, space),
    )
