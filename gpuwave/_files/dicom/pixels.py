"""Decode the pixels of frames."""

from collections.abc import Iterator

import numpy as np
from pydicom import uid
from pydicom.pixels import apply_color_lut, apply_modality_lut, pixel_array

from gpuwave._files import progress
from gpuwave._files.dicom.decoders import plugin_for
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.series import HEADERS_SHARE, PIXELS, frames_in, size_of
from gpuwave._files.limits import check_claim, check_fits


def stored_planes(frames: list[Frame], shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The stored values of each frame in turn. Each file is decoded once."""
    by_file: dict[int, np.ndarray] = {}
    for frame in progress.counted(frames, start=HEADERS_SHARE):
        if id(frame.dataset) not in by_file:
            by_file[id(frame.dataset)] = decoded(frame)
        if frame is frames[0]:  # Only now is its size known to be true.
            check_fits(shape, np.float64)
        yield by_file[id(frame.dataset)][frame.index][frame.tile or ...]


def decoded(frame: Frame) -> np.ndarray:
    """The pixels of all frames of a frame's file, through any table. They are then dropped from its header."""
    dataset = frame.dataset
    if not any(keyword in dataset for keyword in PIXELS):  # It was read before.
        return decoded(frames_in(frame.path)[0])
    try:
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little = dataset.original_encoding
            explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
        syntax = dataset.file_meta.TransferSyntaxUID
        if not (syntax.is_compressed or syntax.is_deflated):
            check_claim(
                (frame.count, dataset.Rows, dataset.Columns),
                np.uint8,
                size_of(frame.path, dataset) * 8 // dataset.BitsAllocated,
            )
        check_fits((frame.count, dataset.Rows, dataset.Columns), np.float64)
        pixels = pixel_array(dataset, decoding_plugin=plugin_for(syntax), allow_excess_frames=False)
    except Exception as error:  # The decoders have error types of their own.
        raise ValueError(f"the pixels of {frame.path.name} are truncated, damaged or unsupported ({error})") from error
    pixels = pixels[None] if frame.count == 1 else pixels
    dataset.pixel_keyword = next(keyword for keyword in PIXELS if keyword in dataset)
    for keyword in PIXELS:
        dataset.pop(keyword, None)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(pixels, dataset)[..., :3]
    return apply_modality_lut(pixels, dataset) if dataset.get("ModalityLUTSequence") else pixels
