"""Whatever BioIO has a plug-in for, such as CZI, ND2 and LIF. It is read only, and its planes stay on disk."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gpuwave._files.axes import volume_with_letters, without_single_items
from gpuwave._files.images import Image
from gpuwave._files.limits import check_claim
from gpuwave._files.logs import captured
from gpuwave._files.stored import Computed
from gpuwave._files.volume import Volume, extras
from gpuwave._types import Array, Window

_VENDOR_HEADER = "the rest of the microscope's header"


@cache
def _suffixes() -> tuple[str, ...]:
    """The suffixes that the installed plug-ins claim."""
    if not entry_points(group="bioio.readers") or find_spec("bioio") is None:
        return ()
    with _quietly():
        from bioio.plugins import get_plugins

        return tuple(get_plugins(use_cache=True))


def has_plug_in_for(path: Path) -> bool:
    """Whether a plug-in is installed for files of this name."""
    return path.name.lower().endswith(_suffixes())


@contextmanager
def _quietly() -> Iterator[None]:
    """A context without the plug-ins' warnings and logs, which are of their own workings."""
    with warnings.catch_warnings(action="ignore"), captured(logging.getLogger("bioio.bio_image")):
        yield


def _reader(path: Path) -> Any:
    """The plug-in's reader for a file. BioIO's own image would keep only the first entry of any axis beyond TCZYX."""
    from bioio import BioImage
    from bioio_base.exceptions import UnsupportedFileFormatError

    try:
        return BioImage(path.absolute(), use_plugin_cache=True).reader
    except UnsupportedFileFormatError as error:
        raise ValueError("it is truncated or damaged, or of a kind that BioIO's plug-in does not read") from error


def images(path: Path) -> list[Image]:
    """The scenes in a file."""
    with _quietly():
        scenes = _reader(path).scenes
    return [Image(index + 1, name, (), partial(_open, path, index), name) for index, name in enumerate(scenes)]


def _window_of(lazy: Any, window: Window) -> Any:
    """Read a window of a Dask array, in this process."""
    with _quietly():
        return lazy[window].compute(scheduler="synchronous")


def _open(path: Path, index: int) -> Volume:
    """One scene as a volume. The tiles of a mosaic are stitched if the plug-in can, and are else separate items."""
    with _quietly():
        reader = _reader(path)
        reader.set_scene(index)
        labelled = reader.xarray_dask_data
        if labelled.sizes.get("M", 1) > 1:
            with suppress(NotImplementedError):
                labelled = reader.mosaic_xarray_dask_data
        steps = dict(zip("ZYX", reader.physical_pixel_sizes, strict=True))
        channels = [(str(name), None) for name in reader.channel_names or ()]
        interval = getattr(reader, "time_interval", None) if labelled.sizes.get("T", 1) > 1 else None
    check_claim(labelled.shape, labelled.dtype, plane=labelled.sizes["Y"] * labelled.sizes["X"])
    data: Array = Computed(labelled.shape, labelled.dtype, partial(_window_of, labelled.data))
    letters = "".join(name if name in tuple("TCZYXS") else "Q" for name in labelled.dims)
    facts: dict[str, Any] = {"channels": channels, "interval": interval.total_seconds() if interval else None}
    data, letters = without_single_items(data, letters)
    return volume_with_letters(data, letters, steps, "um", **facts, extras=[*extras(**facts), _VENDOR_HEADER])
