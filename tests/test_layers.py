"""The shape of the package itself."""

import ast
import os
import shutil
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"_types", "_version"},
    {"_engines"},
    {"_transforms"},
    {"methods", "_noise", "ggd"},
    {"_pipeline"},
    {"_codec", "_report"},
    {"io"},
    {"_cli", "__main__", "__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_layer_imports_from_above_and_only_engines_know_their_library():
    for path in (ROOT / "gpuwave").rglob("*.py"):
        own = path.relative_to(ROOT / "gpuwave").parts[0].removesuffix(".py")
        for package, layer, *_ in (f"{name}.__init__".split(".") for name in imports(path)):
            assert package != "gpuwave" or HEIGHT[layer] <= HEIGHT[own], f"{path} imports {layer}"
            assert package not in ("numba", "cupy", "array_api_compat") or own in ("_engines", "_cli"), path


def test_importing_loads_nothing_heavy():
    script = "import sys, gpuwave as gw; print('numpy' in sys.modules); gw.denoise; gw.io; gw.dwtn"
    script += "; print(*sys.modules)"
    first, loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.splitlines()
    assert first == "False" and not {"numba", "cupy", "dask", "pydicom", "matplotlib", "zarr"} & set(loaded.split())


def test_it_runs_where_no_cache_folder_is_writable(tmp_path):
    """A file in the place of each cache folder stops even the superuser."""
    shutil.copytree(ROOT / "gpuwave", tmp_path / "gpuwave", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (tmp_path / "gpuwave/_engines/cpu/__pycache__", tmp_path / "home"):
        blocked.touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home")
    )
    script = "import gpuwave as gw; print(gw.__file__, gw.dwt([1, 1], 'haar')[0].round(2))"
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout == f"{tmp_path / 'gpuwave/__init__.py'} [1.41]\n"
