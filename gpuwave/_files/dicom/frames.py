"""One slice of a DICOM file, with the attributes that apply to it wherever the file keeps them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

_GROUP_OF = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    **dict.fromkeys(("PixelSpacing", "SliceThickness", "SpacingBetweenSlices"), "PixelMeasuresSequence"),
    **dict.fromkeys(("RescaleSlope", "RescaleIntercept", "RescaleType"), "PixelValueTransformationSequence"),
    **dict.fromkeys(("WindowCenter", "WindowWidth"), "FrameVOILUTSequence"),
}
GROUPED = tuple(_GROUP_OF)


@dataclass(eq=False)
class Frame:
    """One image of a DICOM file, with the tags that apply to it."""

    path: Path
    dataset: Dataset
    index: int
    count: int  # of frames in the file

    @property
    def name(self) -> str:
        return self.path.name + (f" frame {self.index + 1}" if self.count > 1 else "")

    def get(self, keyword: str) -> Any:
        """From the frame's own functional groups, the shared ones, or the top level; None if absent or empty."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        groups = [
            *own[self.index : self.index + 1],
            *(self.dataset.get("SharedFunctionalGroupsSequence") or []),
        ]
        places = (
            [item for group in groups for item in group.get(_GROUP_OF.get(keyword, "")) or []]
            if keyword in _GROUP_OF
            else []
        )
        values = (place.get(keyword) for place in (*places, self.dataset))
        return next((value for value in values if value is not None and value != ""), None)

    def numbers(self, keyword: str, count: int) -> np.ndarray | None:
        try:
            values = np.array(self.get(keyword), float).reshape(count)
        except (TypeError, ValueError):
            return None
        return values if np.isfinite(values).all() else None

    @cached_property
    def orientation(self) -> np.ndarray | None:
        """The directions along a row and down a column, and the normal, as rows."""
        cosines = self.numbers("ImageOrientationPatient", 6)
        if cosines is None or not (length := np.linalg.norm(normal := np.cross(cosines[:3], cosines[3:]))):
            return None
        return np.array([cosines[:3], cosines[3:], normal / length])

    @cached_property
    def position(self) -> np.ndarray | None:
        position, offsets = (
            self.numbers("ImagePositionPatient", 3),
            self.numbers("GridFrameOffsetVector", self.count),
        )
        if position is None or self.count == 1 or "PerFrameFunctionalGroupsSequence" in self.dataset:
            return position
        if offsets is None or self.orientation is None:
            return None
        return position + (offsets[self.index] - offsets[0]) * self.orientation[2]

    @property
    def rescale(self) -> tuple[float, float]:
        """(slope, intercept)."""
        slope = self.get("RescaleSlope") or self.get("DoseGridScaling") or 1
        return float(slope), float(self.get("RescaleIntercept") or 0)
