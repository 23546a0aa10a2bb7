"""Write api.md from the docstrings: ``python -m docs.write_api``."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gpuwave as gw

PAGE = Path(__file__).with_name("api.md")
_INTRODUCTION = """# API reference

Written from the docstrings by `python -m docs.write_api`. In the examples `gw` is gpuwave, `np` is NumPy, `clean` is a
64×64 square of height 100, `noisy` adds noise of σ 20 to it, and `folder` is an empty folder.
`gw.Wavelet` and [the other names of PyWavelets](coming-from.md#pywavelets) that are not listed here are its own.
"""


def public_objects() -> Iterator[tuple[str, Any]]:
    for module in (gw, gw.methods, gw.io, gw.ggd):
        for name in module.__all__:
            found = getattr(module, name)
            if not inspect.ismodule(found) and found.__module__.startswith("gpuwave"):
                yield f"{module.__name__.replace('gpuwave', 'gw')}.{name}", found


def _signature(found: Any) -> str:
    if not callable(found) or (inspect.isclass(found) and issubclass(found, Warning)):
        return ""
    given = inspect.signature(found).parameters.values()
    if any(parameter.name.startswith("_") for parameter in given):  # Only gpuwave makes these.
        return ""
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name not in ("self", "cls")]))


def _markdown(docstring: str) -> str:
    summary, *parts = re.split(r"\n\n(\w+)\n-+\n", docstring)
    text = [summary]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body}\n```"
        elif title != "References":
            body = re.sub(r"^(\S.*)$", r"- `\1`", body, flags=re.MULTILINE)
        text.append(f"*{title}*\n\n{body}")
    return "\n\n".join(text)


def _entry(name: str, found: Any, depth: int) -> Iterator[str]:
    heading = f"{'#' * depth} {name}\n\n" + (f"`{name}{_signature(found)}`\n\n" if _signature(found) else "")
    yield heading + _markdown(inspect.getdoc(found) or "") + "\n"
    for member, value in vars(found).items() if inspect.isclass(found) else ():
        value = getattr(value, "__func__", value)  # of a class method
        inherited = any(hasattr(base, member) for base in found.__bases__)
        if (
            not member.startswith("_")
            and not inherited
            and isinstance(value, property | type(_entry))
            and value.__doc__
        ):
            yield from _entry(f"{name}.{member}", value, depth + 1)


def page() -> str:
    return "\n".join([_INTRODUCTION, *(text for name, found in public_objects() for text in _entry(name, found, 2))])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
