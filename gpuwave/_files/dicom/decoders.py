"""A pydicom plugin that decodes the JPEG family with imagecodecs, whose decoders are permissively licensed."""

from typing import Any

from pydicom import uid
from pydicom.pixels import get_decoder

_LABEL = "gpuwave"
_FUNCTIONS = {
    **dict.fromkeys((uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1), "jpeg_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(
        (uid.JPEG2000Lossless, uid.JPEG2000, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K),
        "jpeg2k_decode",
    ),
}

# pydicom looks these two names up in a plugin's module.
DECODER_DEPENDENCIES = dict.fromkeys(_FUNCTIONS, ("imagecodecs",))


def is_available(syntax: str) -> bool:
    """Whether this plugin decodes a transfer syntax."""
    return syntax in _FUNCTIONS


def decode_frame(source: bytes, runner: Any) -> bytearray:
    """The pixels of one compressed frame. `runner` is pydicom's description of them, which is corrected to match."""
    import imagecodecs

    name = _FUNCTIONS[runner.transfer_syntax]
    options = {}
    if name == "jpeg_decode" and runner.samples_per_pixel == 3:  # pydicom converts the colours, by the header.
        space = "RGB" if runner.photometric_interpretation == "RGB" else "YCbCr"
        options = {"colorspace": space, "outcolorspace": space}
    frame = getattr(imagecodecs, name)(source, **options)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(frame.shape[-1] != runner.samples_per_pixel))
    runner.set_option("bits_allocated", 8 * frame.itemsize)
    return bytearray(frame.tobytes())


def plugin_for(syntax: uid.UID) -> str:
    """The plugin to ask pydicom for, so that results do not depend on what else is installed."""
    if syntax in _FUNCTIONS:
        return _LABEL
    return {uid.JPEGBaseline8Bit: "pillow", uid.RLELossless: "pydicom"}.get(syntax, "")


for _syntax in _FUNCTIONS:
    if _LABEL not in get_decoder(_syntax).available_plugins:
        get_decoder(_syntax).add_plugin(_LABEL, (__name__, "decode_frame"))
