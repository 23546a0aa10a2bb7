"""The trained weights, as plain arrays. ``python -m training`` writes them; NOTICE credits the data."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parent


@cache
def load(name: str, dtype: Any) -> dict[str, np.ndarray]:
    """The arrays of the file `name`, as `dtype`, by their names. They are shared: do not write to them."""
    with np.load(FOLDER / f"{name}.npz", allow_pickle=False) as stored:
        return {key: stored[key].astype(dtype) for key in stored}


def joined(passes: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays of several `passes`, named for one file: each name ends in the number of its pass."""
    return {f"{key}.{number}": array for number, arrays in enumerate(passes) for key, array in arrays.items()}


def load_passes(name: str, dtype: Any) -> list[dict[str, np.ndarray]]:
    """What `load` gives for a file whose arrays were `joined`, pass by pass."""
    passes: dict[str, dict[str, np.ndarray]] = {}
    for full_key, array in load(name, dtype).items():
        key, _, number = full_key.rpartition(".")
        passes.setdefault(number, {})[key] = array
    return list(passes.values())
