"""Write a volume in the format that its path names."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._checks import check_shape
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.select import is_stored
from gpuwave._files import formats, ownership, placement, slices
from gpuwave._files.axes import in_plain_order
from gpuwave._files.conversion import Converted, Converter, as_stored_type, clipped
from gpuwave._files.formats import FORMATS
from gpuwave._files.losses import check_unit, losses
from gpuwave._files.names import as_path, ends_in_slash
from gpuwave._files.stored import RawFile, copy
from gpuwave._files.units import short_unit
from gpuwave._files.volume import Volume
from gpuwave._types import Array, DType

Limits = tuple[float, float] | None  # the least and the greatest value


def write(path: str | os.PathLike, volume: Volume | Array, *, overwrite: bool = False, dtype: Any = None) -> None:
    """Write a volume. The file appears only when it is whole.

    Where the format needs integers, values are rounded and saturated, with a warning if any were.
    One warning names whatever the source had that the format cannot hold.

    Parameters
    ----------
    path : path
        Its suffix picks the format: ``.npy``, ``.nii``, ``.nii.gz``, ``.tif``, ``.ome.tif``, ``.png``, ``.dcm``,
        ``.zarr``, ``.ome.zarr``, ``.nrrd``, ``.mha``, ``.mgz``, ``.mrc``, ``.h5``, ``.nxs``, ``.npz``, ``.mat`` or
        ``.fits``. With none, or with a slash at its end, it is a folder in the format that the volume was read from.
    volume : Volume or array
        To write a result with its source's headers, assign it to the source's ``data``.
    overwrite : bool
        Replace an existing file. In a folder, only the files that this call writes are replaced, with the rest of the
        same scan's earlier result.
    dtype : dtype or "same", optional
        The type to store: by default the data's, where the format has it, and with "same" the source's.

    Examples
    --------
    >>> gw.io.write(folder / "denoised.nii.gz", gw.io.Volume(gw.denoise(noisy), spacing=(0.5, 0.5)))
    >>> gw.io.read(folder / "denoised.nii.gz").spacing
    (0.5, 0.5)
    """
    volume = volume if isinstance(volume, Volume) else Volume(volume)
    if not is_stored(volume.data):
        data = as_array(volume.data, "volume")
        volume = replace(volume, data=engine_for(data).to_host(data))
    target = target_for(path, volume, overwrite, dtype)
    with target.staged() as temporary:
        target.write(temporary, volume)


@dataclass(frozen=True)
class Target:
    """A checked destination."""

    path: Path
    kind: str
    suffix: str  # of the file, or of the files in a folder; empty for a folder of DICOM files
    is_folder: bool
    overwrite: bool
    dtype: Any = None  # as asked for
    as_slices: bool = False
    is_reordered: bool = False  # whether the format holds the data only `in_plain_order`

    def arranged(self, volume: Volume) -> Volume:
        """The volume with its axes as the format takes them."""
        return in_plain_order(volume) if self.is_reordered else volume

    def check_holds(self, volume: Volume) -> None:
        """Raise ValueError unless the format can hold the volume."""
        volume = self.arranged(volume)
        if hasattr(module := formats.module_of(self.kind), "check"):
            module.check(slices.one_of(volume) if self.as_slices else volume, self.suffix)

    def check_free(self, volume: Volume) -> None:
        """Raise an error if writing the volume here would touch its sources, or a file that must stay."""
        sources = volume.metadata.get("sources", ())
        placement.check_free(self.path, sources, is_folder=self.is_folder, overwrite=self.overwrite)
        if not self.path.is_dir() or (self.kind == "zarr" and formats.is_zarr(self.path)):
            return
        if hasattr(self._module, "stack_files"):
            ownership.replaced_files(self.path, *self._module.stack_files(self.arranged(volume), self.suffix))
        else:
            ownership.replaced_files(self.path, [self._file_in(self.path).name], mark=None)

    def staged(self) -> Any:
        """`placement.staged` for this destination: a context with the temporary name to write to."""
        return placement.staged(self.path, is_folder=self.is_folder, overwrite=self.overwrite)

    def write(self, temporary: Path, volume: Volume, limits: Limits = None) -> None:
        """Write a volume under the `temporary` name.

        Values are clipped, with no warning, to the source's own `limits`.
        """
        with self._storing(self.arranged(volume), limits) as (volume, dtype, convert):
            stored = replace(volume, data=Converted(volume.data, dtype, convert))
            if hasattr(self._module, "create"):
                with self._module.create(self._file_in(temporary), stored, self.suffix) as array:
                    copy(stored.data, array)
            else:
                self._module.write(self._file_in(temporary), stored, self.suffix)

    @contextmanager
    def streamed(self, temporary: Path, volume: Volume, limits: Limits) -> Iterator[tuple[Array, Any]]:
        """Yield an array on disk, to fill in any order with data like the volume's, and their conversion for it.

        Formats that are written in order get a scratch file.
        """
        if hasattr(self._module, "create") and not self.is_reordered:
            with self._storing(volume, limits) as (volume, dtype, convert):
                like = replace(volume, data=Converted(volume.data, dtype, convert))
                with self._module.create(self._file_in(temporary), like, self.suffix) as array:
                    yield array, convert
        else:
            scratch = RawFile.create(temporary.with_name("scratch"), volume.data.shape, volume.data.dtype)
            yield scratch, np.asarray
            self.write(temporary, replace(volume, data=scratch), limits)

    @property
    def _module(self) -> Any:
        """The module that writes it."""
        return slices if self.as_slices else formats.module_of(self.kind)

    def _file_in(self, temporary: Path) -> Path:
        """What the format writes to: `temporary` itself, or if that is a folder for one file, the file in it."""
        holds_one = self.is_folder and self.suffix and not self.as_slices and self.kind != "zarr"
        return temporary / (self.path.resolve().name + self.suffix) if holds_one else temporary

    def stored_type(self, volume: Volume) -> np.dtype:
        """The type to store: that which was asked for, or else the format's choice."""
        choose = getattr(formats.module_of(self.kind), "stored_type", None)
        asked = None if self.dtype is None else as_stored_type(self.dtype, volume)
        return np.dtype(choose(volume, asked) if choose else asked or volume.data.dtype)

    @contextmanager
    def _storing(self, volume: Volume, limits: Limits) -> Iterator[tuple[Volume, np.dtype, Callable]]:
        """A context for writing, with the volume, the type to store, and the conversion to it.

        At its end, it warns of saturated values and of what the format could not keep.
        """
        dtype = self.stored_type(volume)
        is_same = isinstance(self.dtype, str) and self.dtype == "same"
        scaling = volume.metadata.get("scaling") if is_same and self.kind == "nifti" else None
        dtype = scaling[0] if scaling else dtype
        metadata = volume.metadata | {"scaling": scaling, "bounded": limits is not None}
        stored = replace(volume, metadata=metadata, unit=short_unit(volume.unit))
        with Converter() as converter:
            yield stored, dtype, partial(_converted, converter, dtype, limits, scaling)
        kept = self._module.kept(stored, self.suffix) if hasattr(self._module, "kept") else set()
        if notes := losses(volume, self.kind, kept):
            warnings.warn("; and ".join(notes), stacklevel=5)


def _converted(converter: Converter, dtype: DType, limits: Limits, scaling: Any, values: np.ndarray) -> np.ndarray:
    """`values`, clipped to `limits`, as `dtype`. `scaling` is NIfTI's (type, slope, intercept), which is undone."""
    values = values if limits is None or values.dtype.kind != "f" else clipped(values, limits)
    return converter(values if scaling is None else (values - scaling[2]) / scaling[1], dtype)


def target_for(typed: str | os.PathLike, volume: Volume, overwrite: bool, dtype: Any = None) -> Target:
    """The checked destination for a volume. Every refusal that can be made before computing is made here."""
    check_shape(tuple(volume.data.shape), "volume")
    check_unit(volume)
    path = as_path(typed)
    kind = formats.by_name(path)
    suffix = formats.suffix_of(path)
    if names_a_folder(typed):
        target = _folder_target(path, volume, overwrite)
    elif kind == "gwz":
        raise ValueError(f"{path.name} would be lossy; use 'gpuwave compress' or gw.compress for that")
    elif kind is None or suffix not in FORMATS[kind].written:
        usual = [suffix for known in FORMATS.values() for suffix in known.written[:1]]
        instead = (kind and FORMATS[kind].instead) or f"{', '.join(usual)}, or no suffix for a folder"
        raise ValueError(f"cannot write {suffix or path.suffix} files; use {instead}")
    else:
        target = Target(path, kind, suffix, kind == "zarr", overwrite)
    target = replace(target, dtype=dtype)
    try:
        target.check_holds(volume)
    except ValueError as refusal:
        target = replace(target, is_reordered=True)
        try:
            target.check_holds(volume)
        except ValueError:
            raise refusal from None
    if dtype is not None:
        target.stored_type(volume)
    target.check_free(volume)
    return target


def names_a_folder(typed: str | os.PathLike) -> bool:
    """Whether a destination is a folder of results, and not one file or one Zarr store."""
    path = as_path(typed)
    kind = formats.by_name(path)
    has_suffix = kind is not None or re.fullmatch(r"\.[A-Za-z]\w*", path.suffix)
    return kind != "zarr" and (ends_in_slash(typed) or path.is_dir() or not has_suffix)


def _folder_target(path: Path, volume: Volume, overwrite: bool) -> Target:
    """The destination for a name with no suffix: a folder in the source's format, or the nearest one."""
    source = volume.metadata.get("format", "tiff")
    if source in ("dicom", "zarr"):
        return Target(path, source, ".zarr" * (source == "zarr"), True, overwrite)
    suffix = FORMATS[source].instead or FORMATS[source].written[0]
    kind = formats.by_name(Path("a" + suffix)) or source
    is_stack = volume.axes[0] == 0 and len(volume.data.shape) == 3 + (volume.channel_axis is not None)
    return Target(path, kind, suffix, True, overwrite, as_slices=kind in formats.PICTURES and is_stack)
