"""Copy elements into a header that is written as explicit little-endian, with their text byte for byte.

pydicom decodes text when it is first looked at, and encodes it anew, which loses whatever its character set does not
explain. So text is copied before it is decoded, and read here without leaving a trace.
"""

from collections.abc import Container
from copy import copy

import numpy as np
from pydicom import DataElement, Dataset
from pydicom.charset import convert_encodings, default_encoding
from pydicom.datadict import dictionary_has_tag, dictionary_VR, keyword_for_tag
from pydicom.dataelem import RawDataElement, convert_raw_data_element
from pydicom.tag import BaseTag
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR, PersonName

_FIRST_GROUP = 0x0004  # Those before it belong to a network message or to the file, and not to the image.
_WORD_SIZES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}  # bytes, of the values that have a byte order
# The value representations that no character set changes, each with the bytes that its length is a multiple of.
_PLAIN_SIZES = dict.fromkeys(("AS", "CS", "DA", "DS", "DT", "IS", "TM", "UI", "US", "SS"), 2) | {"UL": 4, "FD": 8}
_LONGEST_PLAIN = 0xFFFE  # bytes, in explicit encoding
_FIRST_BLOCK, _LAST_BLOCK = 0x10, 0xFF  # of private elements in a group


def text_of(dataset: Dataset, keyword: str) -> str:
    """An element's value as text; empty if it is absent."""
    element = dataset.get_item(keyword)
    if isinstance(element, RawDataElement):
        element = convert_raw_data_element(element, encoding=dataset.original_character_set or None, ds=dataset)
    return "" if element is None else str(element.value or "")


def copied(source: Dataset, left_out: Container[str] = ()) -> Dataset:
    """A copy of a header or of an item in it, without the keywords `left_out` and the groups' lengths."""
    dataset = Dataset()
    for tag in sorted(source.keys()):
        if tag.element and tag.group >= _FIRST_GROUP and keyword_for_tag(tag) not in left_out:
            add_copy(dataset, source, tag)
    return dataset


def add_copy(dataset: Dataset, source: Dataset, tag: BaseTag, new_tag: int | None = None) -> None:
    """Copy one element into a `dataset`, under a `new_tag` if that is given."""
    if raw := _as_stored_numbers(source, tag):
        dataset[new_tag or tag] = raw._replace(tag=BaseTag(new_tag or tag))
        return
    try:
        element = _as_stored_text(source, tag) or _decoded_copy(source, tag)
    except Exception:  # An element that cannot be parsed cannot be written either.
        return
    element.tag = BaseTag(new_tag or tag)
    dataset.add(element)


def _as_stored_numbers(source: Dataset, tag: BaseTag) -> RawDataElement | None:
    """A public element of numbers or codes, still undecoded, if its bytes can be written as they are; else None."""
    raw = source.get_item(tag)
    if not isinstance(raw, RawDataElement) or not raw.value or not raw.is_little_endian or tag.is_private:
        return None
    representation = raw.VR or (dictionary_has_tag(tag) and dictionary_VR(tag))
    size = _PLAIN_SIZES.get(representation or "")
    if not size or len(raw.value) % size or len(raw.value) > _LONGEST_PLAIN:
        return None
    has_decimal_comma = representation == "DS" and b"," in raw.value
    return None if has_decimal_comma else raw._replace(VR=representation, is_implicit_VR=False)


def write_copies_as_they_are(dataset: Dataset) -> None:
    """Tell pydicom that a copied header is explicit little-endian already, or it would decode all of it to write it."""
    character_set = dataset.get("SpecificCharacterSet")
    dataset.set_original_encoding(False, True, convert_encodings(character_set) if character_set else default_encoding)


def _as_stored_text(source: Dataset, tag: BaseTag) -> DataElement | None:
    """An element of text with the bytes that were stored; None for any other."""
    raw = source.get_item(tag)
    if not isinstance(raw, RawDataElement) or not raw.value or tag.is_private_creator:
        return None
    representation = convert_raw_data_element(raw, ds=source).VR if raw.VR in (None, "UN") else raw.VR
    if representation not in CUSTOMIZABLE_CHARSET_VR:
        return None
    value = PersonName(raw.value) if representation == "PN" else raw.value
    return DataElement(tag, representation, value, already_converted=True)


def _decoded_copy(source: Dataset, tag: BaseTag) -> DataElement:
    """A copy of an element that is free of the source's byte order, its implicit types and its decimal commas."""
    element = copy(source[tag])
    if element.VR == "SQ":
        return DataElement(tag, "SQ", [copied(item) for item in element.value])
    if " or " in element.VR:  # Implicit encoding has left it open, as for curve data. Words fit any bytes.
        element.VR = "OW" if isinstance(element.value, bytes) else element.VR[:2]
    if element.VR in _WORD_SIZES and element.value and source.original_encoding[1] is False:
        element.value = np.frombuffer(element.value, f"u{_WORD_SIZES[element.VR]}").byteswap().tobytes()
    if element.VR == "DS" and any(isinstance(word, str) and "," in word for word in _values_of(element)):
        return DataElement(tag, "DS", [str(word).replace(",", ".") for word in _values_of(element)])
    return element


def _values_of(element: DataElement) -> list:
    """An element's values, however many it has."""
    return list(element.value) if element.VM > 1 else [element.value]


def add_private(dataset: Dataset, source: Dataset) -> None:
    """Copy the private elements of an item into a `dataset`, each block with its creator.

    A block keeps its number where that is free, since some programs look for their elements by it.
    """
    blocks: dict[tuple[int, int], int] = {}
    for tag in sorted(tag for tag in source.keys() if tag.is_private):  # noqa: SIM118
        if tag.is_private_creator:
            block = _block_for(dataset, tag, source[tag].value)
            blocks[tag.group, tag.element] = block
            add_copy(dataset, source, tag, tag.group << 16 | block)
        elif tag.element >> 8 >= _FIRST_BLOCK:
            block = blocks.get((tag.group, tag.element >> 8), tag.element >> 8)
            add_copy(dataset, source, tag, tag.group << 16 | block << 8 | tag.element & 0xFF)


def _block_for(dataset: Dataset, tag: BaseTag, creator: str) -> int:
    """The block in `dataset` for a creator that had this `tag`: its own if it has one there, or else a free one."""
    creators = (other for other in list(dataset.keys()) if other.is_private_creator and other.group == tag.group)
    taken = {other.element: dataset[other].value for other in creators}
    own = (block for block, name in taken.items() if name == creator)
    free = (block for block in (tag.element, *range(_FIRST_BLOCK, _LAST_BLOCK + 1)) if block not in taken)
    return next(own, None) or next(free, tag.element)
