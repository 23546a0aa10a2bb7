import numpy as np
import pytest

from gpuwave._engines.cuda import variants
from gpuwave._engines.cuda.variants import Variant
from tests.engines.cuda.resources import of_all, resources, trained_variants, typical_variants
from tests.support import need_module

MATRIX = Variant("apply_matrix", np.dtype(np.float32), ())


@pytest.mark.cuda
@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 120])
def test_kernels_spill_nothing_and_leave_room_for_others(cupy, architecture):
    chosen = dict.fromkeys([*trained_variants(), *typical_variants("float32"), *typical_variants("float64")])
    found = of_all(list(chosen), architecture)
    assert {variant.kernel for variant in found} == set(variants._kernels())
    least = {"float32": 0.5, "float64": 0.25}
    assert {one: used for one, used in found.items() if used.spilled or used.occupancy < least[one.dtype.name]} == {}


def test_a_planted_local_array_a_large_tile_and_a_syntax_error_are_noticed():
    need_module("cupy")
    hoard = "{} T all[9999]; for (u32 k = 0; k < length; ++k) all[k] = at[k]; T sum = all[written];"
    assert resources(MATRIX.source.replace("T sum = 0;", hoard.format("")), 75).spilled
    assert resources(MATRIX.source.replace("T sum = 0;", hoard.format("__shared__")), 75).occupancy == 0.25
    with pytest.raises(RuntimeError, match="error"):
        resources(MATRIX.source.replace("T sum = 0;", "T sum = 0"), 75)


def test_python_and_the_source_share_their_constants():
    assert f"int THREADS = {variants.THREADS};" in MATRIX.source
    assert f"int PER_THREAD = {variants.PIECE // variants.THREADS};" in MATRIX.source


@pytest.mark.cuda
@pytest.mark.parametrize("fault", ["double", "strided", "host", "fraction", "missing"])
def test_arguments_of_the_wrong_type_are_refused(cupy, fault):
    x = cupy.empty((4, 4), np.float32)
    good = {"x": x, "matrix": x, "out": x, "total": 16, "length": 4, "inner": 1, "written": 4}
    assert isinstance(MATRIX.bind(good)[-1], np.uint32)
    bad = {
        "double": good | {"x": cupy.empty((4, 4))},
        "strided": good | {"out": x[:, ::2]},
        "host": good | {"matrix": np.ones(16, np.float32)},
        "fraction": good | {"total": 16.0},
        "missing": {"x": x},
    }
    with pytest.raises(TypeError, match="kernel apply_matrix"):
        MATRIX.bind(bad[fault])
