"""Many scans in one command: ``--each``, and ``--slices`` on a folder of pictures."""

import warnings
from argparse import Namespace
from collections import Counter
from copy import copy
from pathlib import Path
from typing import Any

from gpuwave._cli.info import preserve_in_words
from gpuwave._cli.job import FURTHER_OUTPUTS, OPENED, as_flag, progress_bar, run_job
from gpuwave._cli.removals import asked_kinds
from gpuwave._cli.request import activity, denoises, files_read
from gpuwave._cli.source import raw_layout
from gpuwave._cli.terminal import FAILURES, cause_of, complain, printable, say
from gpuwave._files import folders, formats, ownership, placement, progress, reader, tree, writer
from gpuwave._files.axes import restated
from gpuwave._files.identity import check_apart


def each(options: Namespace) -> int:
    """Run ``--each``: denoise every scan under IN into the same tree under OUT. The status is 1 if any failed.

    Results that are there already are skipped, so a run can be taken up again.
    """
    if given := [name for name in (*FURTHER_OUTPUTS, "series") if getattr(options, name) is not None]:
        raise ValueError(f"{as_flag(given[0])} is for one scan, and --each takes them all; leave one of them out")
    options.input.stat()
    if not options.input.is_dir() or formats.is_zarr(options.input):
        raise ValueError(f"--each needs a folder of scans, and {options.input} is one scan")
    check_apart(options.output, [options.input])
    scans, skipped = tree.scans_under(options.input, options.dataset, raw_layout(options))
    check_apart(options.output, [scan.source for scan in scans])  # A link under IN may lead into OUT.
    for path, reason in skipped.items():
        say(f"skipped {path}: {reason}")
    counts = Counter[str]()
    if not scans:
        raise ValueError(f"there is no scan under {options.input}")
    options.output.mkdir(exist_ok=True)
    for scan in scans:
        path = options.output / scan.result
        is_finished = path.is_file() or (path.is_dir() and not placement.is_empty(path))
        if is_finished and not options.overwrite:
            counts["skipped"] += 1
            say(f"skipped {scan.source}: {path} is there already")
            continue
        label = f"{activity(options)} {printable(scan.result)}"
        try:
            with warnings.catch_warnings(), progress_bar(label, transient=True):
                warnings.showwarning = lambda message, *_, scan=scan: complain("warning", f"{scan.source}: {message}")
                with progress.step(0, OPENED):
                    volume = scan.open()
                volume = volume if options.axes is None else restated(volume, options.axes)
                path.parent.mkdir(parents=True, exist_ok=True)
                record = run_job(volume, scan.source, path, options)
        except FAILURES as error:
            counts["failed"] += 1
            cause = cause_of(error)
            complain("error", cause if str(scan.source) in cause else f"{scan.source}: {cause}")
        else:
            counts["done"] += 1
            say(f"{scan.source} -> {path}" + f" (preserve {record.preserve:g})" * bool(record.preserve))
    done = "denoised" if denoises(options) else "done"
    say(f"{counts['done']} {done}, {counts['skipped']} skipped as finished, {counts['failed']} failed")
    return int(counts["failed"] > 0)


def separate_pictures(options: Namespace) -> list[Path]:
    """The pictures in IN, if each is to be denoised alone into a folder; else none."""
    to_folder = writer.names_a_folder(options.output_as_typed)
    if not (options.slices and to_folder and options.input.is_dir()) or options.series is not None:
        return []
    with reader.explaining(options.input):
        kind, _ = reader.contents(options.input)
    return folders.pictures_in(options.input) if kind in formats.PICTURES else []


def pictures(paths: list[Path], options: Namespace) -> dict[str, Any]:
    """Denoise each picture alone, and return the rows to show.

    The folder appears when all are done. A report shows the middle one, and the noise is checked in that one.
    """
    if given := [name for name in ("removed", "noise_map") if getattr(options, name)]:
        raise ValueError(f"{as_flag(given[0])} is for one scan, and these pictures are denoised one by one")
    placement.check_free(options.output, [*paths, *files_read(options)], is_folder=True, overwrite=options.overwrite)
    names = tree.result_names({path: formats.of_file(path) or "" for path in paths})
    if options.output.is_dir():
        ownership.replaced_files(options.output, [name.name for name in names], mark=None)
    picture_options = copy(options)

    with placement.staged(options.output, is_folder=True, overwrite=options.overwrite) as temporary:
        for i, (path, name) in enumerate(zip(paths, names, strict=True)):
            is_middle = i == len(paths) // 2
            picture_options.report = options.report if is_middle else None
            volume = reader.open_volume(path, axes=options.axes)
            target = temporary / name.name
            with progress.step(i / len(paths), (i + 1) / len(paths)):
                record = run_job(volume, path, target, picture_options, checks_noise=is_middle)
    read = f"{options.input}: {len(paths)} pictures"
    method = f"{options.method}, slice by slice"
    preserve = preserve_in_words(record.preserve, options.preserve)
    removed = ", ".join(asked_kinds(options)) or None
    return {"read": read, "removed": removed, "method": method, "preserve": preserve, "device": record.outcome.device}
