"""``gpuwave compress`` and ``gpuwave decompress``."""

from argparse import Namespace
from math import prod

from gpuwave._cli.info import volume_in_words
from gpuwave._cli.terminal import show
from gpuwave._codec.container import MAX_SAMPLES
from gpuwave._files import formats, gwz, placement, reader
from gpuwave.io import write


def compress(options: Namespace) -> None:
    """Read a scan, write it as a .gwz file, and show its size."""
    if formats.by_name(options.output) != "gwz":
        raise ValueError(f"OUT must end in .gwz, not {options.output}")
    volume = reader.open_volume(options.input, options.series, options.dataset)
    placement.check_free(options.output, volume.metadata["sources"], overwrite=options.overwrite)
    with placement.staged(options.output, overwrite=options.overwrite) as temporary:
        loaded = reader.loaded(volume, options.input)
        gwz.write(temporary, loaded, options.method, options.bpp, options.sigma, options.noise)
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
    write(options.output, volume, overwrite=options.overwrite, dtype=options.dtype)
    show({"read": f"{options.input}: {volume_in_words(volume)}", "wrote": options.output})
