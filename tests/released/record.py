"""What a release offers and computes. At a release, ``python -m tests.released.record`` adds it to the record."""

import argparse
import inspect
import json
from pathlib import Path

import numpy as np

import gpuwave as gw
from tests.support import NAMED_METHODS, noisy_scene, scene

INTERFACE, RESULTS = Path(__file__).with_name("interface.json"), Path(__file__).with_name("results.npz")


def _parameters(found):
    if not callable(found):
        return []
    given = inspect.signature(found).parameters.values()
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in given
        if not p.name.startswith("_")
    ]


def _members(found):
    names = {*dir(found), *getattr(found, "__dataclass_fields__", ())} if inspect.isclass(found) else ()
    return sorted(name for name in names if not name.startswith("_"))


def interface(parser):
    """Every public name with its parameters, and every argument of the command with its default."""
    names = {}
    for module in (gw, gw.methods, gw.io, gw.ggd):
        for name in module.__all__:
            found, full = getattr(module, name), f"{module.__name__}.{name}"
            ours = getattr(found, "__module__", "").startswith("gpuwave")
            ours = ours and not (inspect.isclass(found) and issubclass(found, Warning))  # Its members are Python's.
            names[full] = _parameters(found) if ours else []
            names |= {
                f"{full}.{member}": _parameters(getattr(found, member, None)) for member in _members(found) * ours
            }
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    for command, options in commands.choices.items():
        for action in options._actions:
            for flag in action.option_strings or [action.metavar]:
                names[f"gpuwave {command} {flag}"] = [f"takes {action.nargs}, default={action.default!r}"]
    return names


def calls():
    """The named methods on a signal, an image with padding and a gap, and a volume."""
    signal, picture, volume = noisy_scene((97,)), noisy_scene((21, 26)), noisy_scene((8, 9, 12))
    picture[:4, :5], picture[12, 12] = -100, np.nan
    for method in NAMED_METHODS:
        yield f"{method}, signal", lambda m=method: gw.denoise(signal, m, rule=None, strength=0.9)
        yield f"{method}, image", lambda m=method: gw.denoise(picture, m)
        options = {"wavelet": "db2", "level": 2, "translation_invariant": False, "mode": "periodization"}
        yield f"{method}, volume", lambda m=method, options=options: gw.denoise(volume, m, **options)
    yield "fixed", lambda: gw.denoise(picture, gw.methods.Fixed((10, 25)), rule="firm")
    yield "oracle", lambda: gw.denoise(signal, gw.methods.Oracle(scene((97,))))
    yield "sigma", lambda: np.array([gw.estimate_sigma(x) for x in (signal, picture, volume)])


if __name__ == "__main__":
    from gpuwave._cli.grammar import parser

    earlier = dict(np.load(RESULTS)) if RESULTS.exists() else {}
    np.savez_compressed(RESULTS, **({name: call() for name, call in calls()} | earlier))
    lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface(parser()).items())
    INTERFACE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
