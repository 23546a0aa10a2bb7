"""The trained weights, as plain arrays. ``python -m training`` writes them; NOTICE credits the data."""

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
