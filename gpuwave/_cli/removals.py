"""The spikes, stripes and rings that a command is asked to remove, alone or before denoising."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from gpuwave._api.arguments import Settings
from gpuwave._api.running import Resources, run_on
from gpuwave._files.axes import letters_of
from gpuwave._files.volume import Volume
from gpuwave._pieces.source import Source, open_source
from gpuwave._types import Array

if TYPE_CHECKING:
    from gpuwave._artefacts.remover import Remover
    from gpuwave._report.panels import View

_KINDS = "spikes", "stripes", "rings"  # in the order in which they are removed


@dataclass(frozen=True, eq=False)
class Removal:
    """One kind of artefact, as it was removed from a scan."""

    kind: str
    words: str  # what was done, as in "stripes along axis 0"
    plane: tuple[int, ...]  # the axes of the pictures
    before: Array
    after: Array
    device: str

    def in_plane(self, settings: Settings) -> Settings:
        """A scan's `settings`, for showing only the plane. It has a spacing if both its axes have one."""
        steps = dict(zip(settings.axes, settings.spacing or (), strict=False))
        spacing = tuple(steps[axis] for axis in self.plane) if set(self.plane) <= set(steps) else None
        return replace(settings, axes=self.plane, spacing=spacing)

    def view(self, settings: Settings) -> "View":
        """Its row in the report of a scan with these `settings`."""
        from gpuwave._report.api import main_view

        return main_view(self.before, self.after, self.in_plane(settings), self.kind)


def asked_kinds(options: Namespace) -> list[str]:
    """The kinds of artefact that the options ask to remove."""
    return [kind for kind in _KINDS if getattr(options, f"remove_{kind}") not in (None, False)]


def check(options: Namespace) -> None:
    """Check those options that can be checked before reading."""
    if options.center and not options.remove_rings:
        raise ValueError("--center is that of the rings; pass --remove-rings with it")
    if asked_kinds(options):
        from gpuwave._api.removers import as_strength

        as_strength(options.removal_strength)


def check_axis(options: Namespace, volume: Volume) -> None:
    """Raise ValueError, before any work, if stripes are said to run along an axis that the scan lacks."""
    if options.remove_stripes is not None:
        _axis_named(options.remove_stripes, volume)


def remove(
    volume: Volume, options: Namespace, resources: Callable[[int], Resources], out: Callable[[str], Array | None]
) -> Iterator[Removal]:
    """Remove each kind in turn. The `resources` are by the step's number, and where to write, by its kind."""
    data = volume.data
    for step, kind in enumerate(asked_kinds(options)):
        source = open_source(data, volume.mask)
        remover, words = _remover(kind, source, volume, options, resources(step))
        result, run = run_on(data, source, remover, resources(step), out(kind))
        yield Removal(kind, words, remover.layout.axes[-2:], data, result, run.device)
        data = result


def _remover(
    kind: str, source: Source, volume: Volume, options: Namespace, resources: Resources
) -> tuple["Remover", str]:
    """The remover of that `kind` for a scan, and what it does in words."""
    from gpuwave._api import removers

    strength = options.removal_strength
    plane = volume.axes[-2:]
    if kind == "spikes":
        for_spikes = removers.for_spikes(source, strength, plane, volume.channel_axis, volume.series_axis)
        frames = for_spikes.layout.axes[:-2]
        return for_spikes, "spikes" + "".join(f", with the neighbours along axis {axis}" for axis in frames)
    if kind == "stripes":
        along = _axis_named(options.remove_stripes, volume)
        plane = *[axis for axis in volume.axes if axis != along][-1:], along
        return removers.for_stripes(source, along, strength, plane, volume.channel_axis), f"stripes along axis {along}"
    for_rings = removers.for_rings(source, options.center, strength, plane, volume.channel_axis, resources)
    if for_rings.centre is None:
        return for_rings, "no rings"
    return for_rings, "rings about row {:g}, column {:g}".format(*for_rings.centre)


def _axis_named(name: str, volume: Volume) -> int:
    """The axis of a scan that has this letter or number."""
    letters = letters_of(volume)
    if name.removeprefix("-").isdecimal() and -len(letters) <= int(name) < len(letters):
        return int(name) % len(letters)
    if len(name) == 1 and letters.count(name.upper()) == 1:
        return letters.index(name.upper())
    raise ValueError(
        f"the stripes cannot run along {name!r}; the scan's axes are {', '.join(letters)}, or 0 to {len(letters) - 1}"
    )
