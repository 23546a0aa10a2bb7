"""One image of a DICOM file, with the attributes that apply to it wherever the file keeps them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.datadict import keyword_for_tag
from pydicom.tag import BaseTag, Tag

from gpuwave._files.volume import usable_spacing

# Functional groups that describe other images, or belong together as they are.
_NOT_FLATTENED = "DerivationImageSequence", "ReferencedImageSequence", "RealWorldValueMappingSequence"
_PIXEL_SPACINGS = "PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"
_CENTIMETRES = 3  # the code for that unit in an ultrasound region
_FRAME_TIMES = 0x00181063, 0x00181065  # the tags FrameTime and FrameTimeVector


def _flattened(groups: Dataset) -> dict[BaseTag, Dataset]:
    """The first item of each public functional group that describes the frame itself."""
    tags = (tag for tag in list(groups.keys()) if not tag.is_private and keyword_for_tag(tag) not in _NOT_FLATTENED)
    return {tag: groups[tag].value[0] for tag in tags if groups[tag].VR == "SQ" and len(groups[tag].value)}


@dataclass(eq=False)
class Frame:
    """One image of a DICOM file, or one tile of a mosaic."""

    path: Path
    dataset: Dataset
    index: int
    count: int  # of frames in the file
    tile: tuple[slice, slice] | None = None
    tile_position: np.ndarray | None = None

    @property
    def name(self) -> str:
        """The file's name, with the frame's number if it has several."""
        return self.path.name + (f" frame {self.index + 1}" if self.count > 1 else "")

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns)."""
        whole = slice(0, self.dataset.Rows), slice(0, self.dataset.Columns)
        return tuple(part.stop - part.start for part in self.tile or whole)

    @cached_property
    def _groups(self) -> list[Dataset]:
        """The shared functional groups, and then the frame's own."""
        per_frame = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        return [*(self.dataset.get("SharedFunctionalGroupsSequence") or []), *per_frame[self.index : self.index + 1]]

    @property
    def group_items(self) -> list[Dataset]:
        """The items that describe this frame: its functional groups, each followed by the items in it."""
        return [item for groups in self._groups for item in (groups, *_flattened(groups).values())]

    @cached_property
    def grouped(self) -> dict[BaseTag, Dataset]:
        """The public elements of the frame's functional groups, each with the item that holds it. Its own win.

        A group is listed by its elements. It is listed itself too if they are not all of it.
        """
        holders: dict[BaseTag, Dataset] = {}
        for groups in self._groups:
            flattened = _flattened(groups)
            holders |= {tag: groups for tag in groups.keys() if tag not in flattened or len(groups[tag].value) > 1}  # noqa: SIM118
            holders |= {tag: item for item in flattened.values() for tag in item.keys()}  # noqa: SIM118
        return {tag: holder for tag, holder in holders.items() if tag.element and not tag.is_private}

    def get(self, keyword: str) -> Any:
        """An attribute's value: from the functional groups, or else the top level; None if absent or empty."""
        holders = self.grouped.get(Tag(keyword)), self.dataset
        values = (holder.get(keyword) for holder in holders if holder is not None)
        return next((value for value in values if value is not None and value != ""), None)

    def numbers(self, keyword: str, count: int, holder: Any = None) -> np.ndarray | None:
        """An attribute of this frame, or of another `holder`, as `count` finite numbers; None if it is not that."""
        value = (holder or self).get(keyword)
        if value is None:
            return None
        try:
            words = np.ravel(value).tolist()
            # Some programs write the decimal comma of their country.
            values = np.array([word.replace(",", ".") if isinstance(word, str) else word for word in words], float)
        except (TypeError, ValueError):
            return None
        return values if values.size == count and np.isfinite(values).all() else None

    def number(self, keyword: str) -> float | None:
        """An attribute as one finite number, or None."""
        values = self.numbers(keyword, 1)
        return None if values is None else float(values[0])

    def _geometry(self, keyword: str, count: int) -> np.ndarray | None:
        """`numbers` for a position or an orientation, which nuclear medicine keeps with the detector."""
        values = self.numbers(keyword, count)
        detectors = self.dataset.get("DetectorInformationSequence")
        return (
            self.numbers(keyword, count, detectors[0]) if values is None and detectors and len(detectors[0]) else values
        )

    @cached_property
    def orientation(self) -> np.ndarray | None:
        """The directions along a row and down a column, and the normal, as rows."""
        cosines = self._geometry("ImageOrientationPatient", 6)
        if cosines is None:
            return None
        (a, b, c), (d, e, f) = cosines.reshape(2, 3).tolist()
        normal = np.array([b * f - c * e, c * d - a * f, a * e - b * d])  # their cross product
        length = np.linalg.norm(normal)
        return np.array([cosines[:3], cosines[3:], normal / length]) if length else None

    @cached_property
    def position(self) -> np.ndarray | None:
        """The first pixel's position in LPS, in mm.

        If a file gives only its first frame's, the rest follow on the normal.
        """
        position = self._geometry("ImagePositionPatient", 3) if self.tile is None else self.tile_position
        if position is None or self.count == 1 or Tag("ImagePositionPatient") in self.grouped:
            return position
        offset = self._offset()
        return None if offset is None or self.orientation is None else position + offset * self.orientation[2]

    @property
    def is_cine(self) -> bool:
        """Whether the frames of its file follow each other in time, by the pointer that classic files have."""
        pointers = np.ravel(self.dataset.get("FrameIncrementPointer") or []).tolist()
        return self.count > 1 and not set(pointers).isdisjoint(_FRAME_TIMES)

    def _offset(self) -> float | None:
        """The distance from the file's first frame, in mm along the normal; None if its frames are not slices."""
        for keyword in ("GridFrameOffsetVector", "SliceLocationVector"):
            if (offsets := self.numbers(keyword, self.count)) is not None:
                return offsets[self.index] - offsets[0]
        is_projected = self.dataset.get("Modality") == "NM" and "RECON" not in str(self.dataset.get("ImageType"))
        step = self.number("SpacingBetweenSlices") or self.number("SliceThickness")
        slices = self.numbers("SliceVector", self.count)
        if self.is_cine or is_projected or not step:
            return None
        return step * (self.index if slices is None else slices[self.index] - 1)

    @property
    def pixel_spacing(self) -> tuple[float, ...] | None:
        """The mm between rows, then between columns: in the patient if that is known, and else at the detector."""
        stated = next(filter(None, (usable_spacing(self.numbers(keyword, 2)) for keyword in _PIXEL_SPACINGS)), None)
        regions = self.dataset.get("SequenceOfUltrasoundRegions") or []
        in_regions = {
            usable_spacing([10 * abs(region.get(f"PhysicalDelta{axis}") or 0) for axis in "YX"])
            for region in regions
            if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
        }
        return stated or (in_regions.pop() if len(in_regions) == 1 else None)

    @cached_property
    def rescale(self) -> tuple[float, float]:
        """(slope, intercept) from stored to real values: the modality's, or else those of the real-world value map."""
        for keyword in ("RescaleSlope", "RescaleIntercept"):
            if self.get(keyword) is not None and self.number(keyword) is None:
                raise ValueError(f"the {keyword} of {self.name} is {str(self.get(keyword))!r}, which is no number")
        of_modality = (
            self.number("RescaleSlope") or self.number("DoseGridScaling") or 1.0,
            self.number("RescaleIntercept") or 0.0,
        )
        mapping = self.value_map
        if of_modality != (1, 0) or not mapping or not mapping.get("RealWorldValueSlope"):
            return of_modality
        return float(mapping.RealWorldValueSlope), float(mapping.get("RealWorldValueIntercept") or 0)

    @property
    def value_map(self) -> Dataset | None:
        """The first real-world value map, unless a modality table takes its place."""
        maps = None if self.dataset.get("ModalityLUTSequence") else self.get("RealWorldValueMappingSequence")
        return maps[0] if maps else None
