"""Which entries of an existing folder a job may replace: those that it writes, and its own earlier result."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

from gpuwave._files import formats
from gpuwave._files.names import name_pattern

SOFTWARE = "gpuwave"  # as a TIFF or a PNG file names what wrote it
IMPLEMENTATION = "GPUWAVE"  # and a DICOM file
_HEADER_BYTES = 1 << 14  # within which a file has these marks
_STACK_MARK = re.compile(rb"gpuwave, from scan [0-9a-f]{16}")
_ZARR_ENTRY = re.compile(r"zarr\.json|\.z(array|group|attrs|metadata)|c|[0-9.]+")
_ADVICE = "so it is not replaced; choose another name"


def stack_mark(origin: str) -> str:
    """The text that each slice of a result carries, to tell which scan it is from without naming that."""
    digest = hashlib.sha256(origin.encode(errors="surrogatepass")).hexdigest()
    return f"{SOFTWARE}, from scan {digest[:16]}"


def replaced_by(new: Path, folder: Path) -> list[Path]:
    """The entries of `folder` that give way to those of the `new` folder. Raises ValueError if any may not."""
    entries = sorted(new.iterdir())
    if not (formats.is_zarr(new) and formats.is_zarr(folder)):
        mark = _STACK_MARK.search(_header(entries[0])) if entries else None
        return replaced_files(folder, [entry.name for entry in entries], mark and mark[0].decode())
    check_store(folder)
    replaced = [entry for entry in folder.iterdir() if _ZARR_ENTRY.fullmatch(entry.name)]
    for entry in entries:
        old = folder / entry.name
        if old.exists() and old not in replaced:  # Labels, which were copied from the source.
            if _listing(old) != _listing(entry):
                raise ValueError(f"{old} was not written by gpuwave, {_ADVICE}")
            replaced.append(old)
    return replaced


def check_store(folder: Path) -> None:
    """Raise ValueError if a Zarr store is a group from elsewhere, which may hold any number of arrays."""
    is_array = (folder / ".zarray").exists() or b'"array"' in _start(folder / "zarr.json")
    if not is_array and not any(b'"gpuwave"' in _start(folder / name) for name in ("zarr.json", ".zattrs")):
        raise ValueError(f"{folder} is a Zarr group that gpuwave did not write, {_ADVICE}")


def replaced_files(folder: Path, names: Collection[str], mark: str | None) -> list[Path]:
    """The files in `folder` that give way to new ones with these `names`, which are a stack if they have a `mark`.

    Raises ValueError if the new files would mix with images from elsewhere, or leave a part of another scan's result.
    """
    if formats.is_zarr(folder):
        raise ValueError(f"{folder} is a Zarr store, {_ADVICE}")
    names = set(names)
    patterns = {name_pattern(Path(name)) for name in names}
    replaced: list[Path] = []
    of_another_scan: list[Path] = []
    for entry in sorted(folder.iterdir()):
        kind = formats.of_file(entry) if entry.is_file() and not entry.name.startswith(".") else None
        header = _header(entry) if kind in ("dicom", "tiff", "png") else b""
        is_ours = _is_ours(kind, header)
        is_written = entry.name in names
        if not is_ours and (kind in ("dicom", "tiff") or (is_written and (kind == "png" or entry.is_dir()))):
            raise ValueError(f"{folder} holds {entry.name}, which gpuwave did not write, {_ADVICE}")
        if is_written:
            replaced.append(entry)
        elif mark and is_ours and name_pattern(entry) in patterns:
            (replaced if mark.encode() in header else of_another_scan).append(entry)
    if of_another_scan and any(entry.name in names for entry in replaced):
        raise ValueError(f"{folder} holds the result of another scan, such as {of_another_scan[0].name}, {_ADVICE}")
    return replaced


def _is_ours(kind: str | None, header: bytes) -> bool:
    """Whether gpuwave wrote a file of this `kind`, by what `_header` gives."""
    if kind == "tiff":
        return header.startswith(SOFTWARE.encode())
    return (IMPLEMENTATION if kind == "dicom" else f"Software\0{SOFTWARE}").encode() in header


def _header(path: Path) -> bytes:
    """The part of a file that has its marks: a TIFF file's software tag, which may lie anywhere, or the start."""
    start = _start(path)
    if start.startswith(formats.FORMATS["tiff"].magic):
        return formats.module_of("tiff").software_of(path).encode()
    return start


def _start(path: Path) -> bytes:
    """The first bytes of a file; none if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)


def _listing(folder: Path) -> list[tuple[Path, bytes]]:
    """Each file under a folder, by its relative path and its hash."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [(path.relative_to(folder), hashlib.sha256(path.read_bytes()).digest()) for path in files]
