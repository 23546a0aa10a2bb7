"""ilastik's exports, which name their axes in VIGRA's axistags."""

import json
from typing import Any

import h5py

from gpuwave._files.hdf5 import attributes


def layout_of(dataset: h5py.Dataset) -> tuple[str, dict[str, Any]] | None:
    """The letters of a dataset's axes and the step along each, which is 0 if unknown; None if it has no such tags."""
    try:
        tags = json.loads(attributes.text(dataset, "axistags"))["axes"]
        steps = {tag["key"].upper(): tag.get("resolution") for tag in tags}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    is_whole = len(steps) == dataset.ndim and set(steps) <= set("TZYXC") and "X" in steps
    return ("".join(steps), steps) if is_whole else None
