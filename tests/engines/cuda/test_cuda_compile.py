import numpy as np
import pytest

from gpuwave._engines.cuda import variants
from gpuwave._engines.cuda.variants import Variant
from gpuwave._engines.gains import MOST_ENERGY, MOST_ODDS, SURE
from tests.engines.cuda.compile_kernels import resources
from tests.support import need_module


@pytest.mark.parametrize("architecture", [75, 120])
def test_every_variant_compiles_without_spills(architecture):
    need_module("cupy")
    found = resources(architecture)
    assert set(found) == {variant.name for variant in variants.all_variants()}
    assert {name: spilled for name, (_, spilled, _) in found.items() if spilled} == {}


def test_a_planted_local_array_and_a_syntax_error_are_noticed(monkeypatch):
    need_module("cupy")
    monkeypatch.setattr(variants, "all_variants", lambda: [Variant("apply_matrix", "float32")])
    hoard = (
        "T all[999]; for (i64 k = 0; k < length; ++k) all[k] = line[k]; sum = all[written]; for (i64 k = 0; k < length"
    )
    ((_, spilled, _),) = resources(75, variants.source().replace("for (i64 k = 0; k < length", hoard)).values()
    assert spilled
    with pytest.raises(RuntimeError, match="error"):
        resources(75, variants.source().replace("T sum = 0;", "T sum = 0"))


def test_python_and_the_source_share_their_constants():
    assert f"int THREADS = {variants.THREADS};" in variants.source()
    assert f"int RUN = {variants.RUN // variants.THREADS} * THREADS;" in variants.source()
    assert (MOST_ENERGY, MOST_ODDS, SURE) == (1e12, 60, 7)
    assert all(f"T({number})" in variants.source() for number in ("1e12", 60, 7))


@pytest.mark.parametrize("fault", ["double", "strided", "host", "fraction", "missing"])
def test_arguments_of_the_wrong_type_are_refused(cupy, fault):
    x = cupy.asarray(np.ones((4, 4), np.float32))
    good = {"x": x, "lower": x, "upper": x, "out": x, "total": 16, "shared": 1}
    variant = Variant("removed", "float32", (0,))
    assert isinstance(variant.bind(good)[-1], np.int64)
    bad = {
        "double": good | {"x": x.astype(np.float64)},
        "strided": good | {"out": x[:, ::2]},
        "host": good | {"lower": np.ones(16, np.float32)},
        "fraction": good | {"total": 16.0},
        "missing": {"x": x},
    }
    with pytest.raises(TypeError, match="kernel removed"):
        variant.bind(bad[fault])
