"""The manual and the notebooks are true to the code."""

import inspect
import re

import pytest

import gpuwave as gw
from docs import write_api
from tests.support import ROOT, need_module

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES
}


@pytest.mark.shortcuts
@pytest.mark.parametrize("name", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLES[name])
    for optional in ("dask", "xarray"):
        if optional in code:
            need_module(optional)
    exec(compile(code, name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
        assert (
            not anchor
            or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text(encoding="utf-8").lower()
        )


def test_the_api_reference_is_current_and_every_name_has_an_example():
    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.page(), "run python -m docs.write_api"
    for name, found in write_api.public_objects():
        assert "Examples\n" in inspect.getdoc(found) or found in (gw.methods.Band, gw.methods.Sample), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run_and_are_stored_without_output(path, tmp_path):
    notebook = need_module("nbformat").read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    need_module("nbclient").execute(notebook, cwd=tmp_path, timeout=300)
