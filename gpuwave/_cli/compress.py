"""``gpuwave compress`` and ``gpuwave decompress``."""

import warnings
from argparse import Namespace
from math import prod

from gpuwave._cli.info import volume_in_words
from gpuwave._cli.source import open_input
from gpuwave._cli.terminal import show
from gpuwave._codec.container import MAX_SAMPLES
from gpuwave._files import formats, gwz, placement, reader
from gpuwave._files.losses import assumed_distance
from gpuwave._files.names import ends_in_slash
from gpuwave._files.volume import lacks_slice_distance
from gpuwave.io import write


def compress(options: Namespace) -> None:
    """Read a scan, write it as a .gwz file, and show its size."""
    if formats.by_name(options.output) != "gwz" or ends_in_slash(options.output_as_typed):
        raise ValueError(f"OUT must end in .gwz, not {options.output_as_typed}")
    volume = open_input(options)
    placement.check_free(options.output, volume.metadata["sources"], overwrite=options.overwrite)
    with placement.staged(options.output, overwrite=options.overwrite) as temporary:
        loaded = reader.loaded(volume, options.input)
        gwz.write(temporary, loaded, options.method, options.bpp, options.sigma, options.noise)
    if lacks_slice_distance(volume):
        warnings.warn(assumed_distance(volume), stacklevel=1)
    size = options.output.stat().st_size
    shape = volume.data.shape
    pixels = prod(length for axis, length in enumerate(shape) if axis != volume.channel_axis)
    wrote = f"{options.output}: {size:,} bytes, {8 * size / pixels:.3g} bits per pixel"
    show({"read": f"{options.input}: {volume_in_words(volume)}", "method": options.method, "wrote": wrote})


def decompress(options: Namespace) -> None:
    """Read a .gwz file, and write it in another format."""
    if formats.of_file(options.input) != "gwz":
        raise ValueError(f"{options.input} is not a .gwz file")
    limit = MAX_SAMPLES if options.max_samples is None else options.max_samples
    volume = reader.open_volume(options.input, max_samples=limit)
    write(options.output_as_typed, volume, overwrite=options.overwrite, dtype=options.dtype)
    show({"read": f"{options.input}: {volume_in_words(volume)}", "wrote": options.output})
