"""Write a volume in the format that its path names."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from gpuwave._checks import check_shape
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.select import is_stored
from gpuwave._files import kinds, npy, placing, slices
from gpuwave._files.stored import RawFile
from gpuwave._files.volume import Volume
from gpuwave._types import Array, DType

_WRITABLE = ".npy, .nii, .nii.gz, .tif, .ome.tif, .png, .dcm, .zarr or .ome.zarr, or no suffix for a folder"
_IN_A_FOLDER = {
    "npy": ".npy",
    "gwz": ".npy",
    "nifti": ".nii.gz",
    "tiff": ".tif",
    "png": ".png",
    "jpeg": ".png",
}


def write(path: str | os.PathLike, volume: Volume | Array, *, overwrite: bool = False) -> None:
    """Write a volume. The file appears only when it is whole.

    Where the format needs integers, values are rounded and saturated, with a warning if any were.

    Parameters
    ----------
    path : path
        Its suffix picks the format: ``.npy``, ``.nii``, ``.nii.gz``, ``.tif``, ``.ome.tif``, ``.png``, ``.dcm``,
        ``.zarr`` or ``.ome.zarr``. With none it is a folder, in the format that the volume was read from.
    volume : Volume or array
        To write a result with its source's headers, assign it to the source's ``data``.
    overwrite : bool
        Replace an existing file. In a folder, only files that gpuwave wrote are replaced.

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
    target = target_for(Path(path), volume, overwrite)
    with target.staged() as temporary:
        target.write(temporary, volume)


def _module(kind: str) -> Any:
    return import_module("gpuwave._files." + {"png": "pictures", "dicom": "dicom.writing"}.get(kind, kind))


@dataclass(frozen=True)
class Target:
    """A checked destination."""

    path: Path
    kind: str
    is_folder: bool
    overwrite: bool
    as_slices: bool = False
    suffix: str = ""  # of the files in a folder

    @property
    def _is_ome(self) -> bool:
        return ".ome." in self.path.name.lower()

    def staged(self) -> Any:
        return placing.staged(self.path, self.is_folder, self.overwrite)

    def write(self, temporary: Path, volume: Volume) -> None:
        if self.as_slices:
            slices.write(temporary, volume, self.suffix)
            return
        path, module = self._file_in(temporary), _module(self.kind)
        if self.kind == "nifti":
            module.write(path, volume, compress=(self.suffix or self.path.name).lower().endswith(".gz"))
        elif self.kind == "dicom":
            module.write(path, volume, single_file=not self.is_folder)
        elif self.kind in ("tiff", "zarr"):
            module.write(path, volume, ome=self._is_ome)
        else:
            (module.write_png if self.kind == "png" else module.write)(path, volume)

    @contextmanager
    def streamed(self, temporary: Path, volume: Volume, dtype: DType) -> Iterator[Array]:
        """Yield an array on disk to fill in any order. Formats that are written in order get a scratch file."""
        if self.kind == "zarr":
            yield _module("zarr").create(temporary, volume, dtype, self._is_ome)
        elif self.kind == "npy":
            yield npy.create(self._file_in(temporary), volume.data.shape, dtype)
        else:
            yield (scratch := RawFile.create(temporary.with_name("scratch"), volume.data.shape, dtype))
            self.write(temporary, replace(volume, data=scratch))

    def _file_in(self, temporary: Path) -> Path:
        return temporary / (self.path.resolve().name + self.suffix) if self.suffix else temporary


def target_for(path: Path, volume: Volume, overwrite: bool) -> Target:
    """Make every refusal that can be made before computing."""
    check_shape(tuple(volume.data.shape), "volume")
    kind = kinds.by_name(path)
    if kind is None and (path.is_dir() or not re.fullmatch(r"\.[A-Za-z]\w*", path.suffix)):
        target = _folder_target(path, volume, overwrite)
    elif kind == "gwz":
        raise ValueError(f"{path.name} would be lossy; use 'gpuwave compress' or gw.compress for that")
    elif kind in (None, "jpeg") or path.suffix.lower() in (".hdr", ".img"):
        raise ValueError(f"cannot write {path.suffix} files; use {_WRITABLE}")
    else:
        target = Target(path, kind or "", kind == "zarr", overwrite)
    _check_holds(target, volume)
    placing.check_free(path, target.is_folder, overwrite, volume.metadata.get("sources", ()))
    return target


def _folder_target(path: Path, volume: Volume, overwrite: bool) -> Target:
    source = volume.metadata.get("format", "tiff")
    suffix = _IN_A_FOLDER.get(source, "")
    kind = kinds.SUFFIXES.get(suffix, source)
    is_stack = volume.axes[0] == 0 and len(volume.data.shape) == 3 + (volume.channel_axis is not None)
    return Target(path, kind, True, overwrite, kind in kinds.PICTURES and is_stack, suffix)


def _check_holds(target: Target, volume: Volume) -> None:
    if target.kind == "png":
        _module("png").check_png(volume, leading=target.as_slices)
    elif target.kind == "dicom":
        _module("dicom").check(volume, single_file=not target.is_folder)
    elif target.kind == "tiff":
        _module("tiff").check(volume)
    elif target.kind == "zarr" and target._is_ome:
        _module("zarr").check_ome(volume)
