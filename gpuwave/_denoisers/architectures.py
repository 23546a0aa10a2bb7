"""The filter bank and the gain network of each pass of the trained methods. A change to any needs new weights.

They were chosen on the validation split, for their quality at a given time.
``python -m training.designs`` compares them with others.
"""

from gpuwave._engines.gain_network import DctBank, GainArchitecture

_Level = tuple[DctBank, DctBank, DctBank]
_NONE = (1, 1)  # the bank that leaves an axis alone


def square(taps: int, dilation: int = 1) -> _Level:
    """A level of `taps` x `taps` in the plane."""
    return _NONE, (taps, dilation), (taps, dilation)


def cube(dilation: int = 1) -> _Level:
    """A level of 3 x 3 x 3."""
    return ((3, dilation),) * 3


def _octaves(count: int) -> tuple[_Level, ...]:
    """So many levels of three taps along a signal, each dilated twice as much as the one before."""
    return tuple((_NONE, _NONE, (3, 2**level)) for level in range(count))


# By the method, and by the kind of data. A "stack" has thick slices, and a "volume" thin ones.
PASSES: dict[str, dict[str, tuple[GainArchitecture, ...]]] = {
    "auto": {
        "signal": (
            GainArchitecture(_octaves(9), dilations=(1, 4, 16, 48)),
            GainArchitecture(_octaves(6), dilations=(1, 4, 16)),
        ),
        "image": (
            GainArchitecture((square(5), square(3, 5)), dilations=(2, 4, 8)),
            GainArchitecture((square(3), square(3, 2)), dilations=(1,)),
        ),
        "stack": (
            GainArchitecture((cube(),), dilations=(1,)),
            GainArchitecture((square(3), square(3, 4)), dilations=(2,)),
        ),
        "volume": (
            GainArchitecture((cube(), cube(2)), dilations=(1,)),
            GainArchitecture((square(3), square(3, 4)), dilations=(1,)),
        ),
    },
    "best": {
        "signal": (
            GainArchitecture(_octaves(9), dilations=(1, 4, 16, 48)),
            GainArchitecture(_octaves(6), dilations=(1, 4, 16)),
            GainArchitecture(_octaves(9), dilations=(1, 4, 16, 48)),
            GainArchitecture(_octaves(6), dilations=(1, 4, 16)),
        ),
        "image": (
            GainArchitecture((square(7), square(3, 6)), dilations=(2, 4, 8)),
            GainArchitecture((square(5), square(3, 3), square(3, 8)), dilations=(1, 2, 4)),
            GainArchitecture((square(5),), dilations=(1, 2)),
            GainArchitecture((square(3), square(3, 2)), dilations=(1, 2)),
        ),
        "stack": (
            GainArchitecture((cube(), square(3, 2), square(3, 6)), dilations=(1, 2)),
            GainArchitecture((square(5), square(3, 4)), dilations=(1, 2, 4)),
            GainArchitecture((cube(), square(3, 3)), dilations=(1, 2)),
            GainArchitecture((square(3), square(3, 2)), dilations=(1, 2)),
        ),
        "volume": (
            GainArchitecture((cube(), cube(2), square(3, 5)), dilations=(1, 2, 4)),
            GainArchitecture((cube(), cube(2)), dilations=(1, 2, 4)),
            GainArchitecture((square(5),), dilations=(1, 2, 4)),
            GainArchitecture((cube(),), dilations=(1, 2)),
        ),
    },
}
