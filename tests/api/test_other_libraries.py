"""Tensors and JAX arrays: the fast path, gradients and compilers. Gradients are checked by finite differences."""

import numpy as np
import pytest
import pywt

import gpuwave as gw
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.foreign import library_of
from gpuwave._noise import gradients
from gpuwave._transforms.borders import MODES
from tests.support import NAMED_METHODS, assert_close, blurred_noise, need_module, noise, noisy_scene, scene

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Level value")]


@pytest.fixture
def torch():
    gradients.warn_held_constant.cache_clear()
    return need_module("torch")


@pytest.fixture
def jax():
    need_module("jax").config.update("jax_enable_x64", True)
    return need_module("jax")


@pytest.fixture(params=["torch", "jax"])
def put(request):
    library = request.getfixturevalue(request.param)
    return library.tensor if request.param == "torch" else library.numpy.asarray


def flat(library, x, mode="symmetric", wavelet="db3"):
    return library.ravel_coeffs(library.wavedec2(x, wavelet, mode, 2), (-2, -1))[0]


def assert_gradient(gradient_of, function, x, tolerance=1e-5):
    """`gradient_of(weights)` is that of ``sum(weights * function(x))``."""
    weights, step = noise(np.shape(function(x)), seed=1), noise(x.shape, seed=2)
    length = 1e-8  # The gain networks are piecewise smooth, and a longer step would cross some of their kinks.
    expected = np.sum(weights * (function(x + length * step) - function(x - length * step))) / (2 * length)
    assert np.sum(np.asarray(gradient_of(weights)) * step) == pytest.approx(expected, rel=tolerance)


def by_autograd(torch, function, x):
    def gradient_of(weights):
        given = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(function(given), given, torch.tensor(weights))[0]

    return gradient_of


def test_arrays_reach_the_tuned_engine_with_no_copy(put, monkeypatch):
    x, seen = put(noisy_scene((64, 64))), []
    original = CpuEngine.split_plane
    monkeypatch.setattr(CpuEngine, "split_plane", lambda *args: seen.append(args[1]) or original(*args))
    low, _ = gw.dwt2(x, "db2")
    assert type(low) is type(x) and np.shares_memory(seen[0], np.asarray(x))
    assert library_of(x).lend(x).flags.writeable  # Else the engine would copy it.
    result = gw.denoise(x, mask=x > -20)
    assert type(result) is type(x)
    np.testing.assert_array_equal(result, gw.denoise(np.asarray(x), mask=np.asarray(x) > -20))


def test_out_is_filled_and_odd_tensors_work(torch):
    x = torch.tensor(noisy_scene((40, 48)), dtype=torch.float32)
    out = torch.empty(48, 40).T
    assert gw.denoise(x, out=out) is out
    assert_close(out, gw.denoise(x.numpy()), 1e-6)
    assert_close(flat(gw, x.bfloat16()), flat(pywt, x.bfloat16().float().numpy()), 1e-5)
    assert_close(flat(gw, (x * 1j).conj()), flat(pywt, x.numpy() * -1j), 1e-5)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("wavelet", "shape"), [("db3", (2, 71, 96)), ("db4", (3, 150)), ("haar", (9, 40)), ("sym8", (7, 170))]
)
def test_transforms_have_exact_gradients(torch, mode, wavelet, shape):
    x = noise(shape)
    assert_gradient(
        by_autograd(torch, lambda t: flat(gw, t, mode, wavelet), x), lambda a: flat(pywt, a, mode, wavelet), x
    )
    vector, *places = pywt.ravel_coeffs(pywt.wavedec2(x, wavelet, mode, 2), (-2, -1))

    def inverse(library):
        return lambda v: library.waverec2(library.unravel_coeffs(v, *places, "wavedec2"), wavelet, mode)

    assert_gradient(by_autograd(torch, inverse(gw), vector), inverse(pywt), vector)


def test_second_forward_and_batched_derivatives(torch):
    def function(x):
        approximation, *levels = gw.swt(x, "db2", 2, trim_approx=True)
        return gw.dwt(gw.iswt([approximation**2, *levels], "db2"), "db2")[0]

    x = torch.tensor(noise(37), requires_grad=True)
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)
    assert_close(torch.func.jacrev(function)(x.detach()), torch.func.jacfwd(function)(x.detach()), 1e-12)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # PyTorch's own, at any break in a graph.
def test_vmap_and_compile(torch):
    def function(x):
        return gw.coeffs_to_array(gw.wavedec2(gw.denoise(x, "bayes", sigma=10), "db2", level=2))[0]

    batch = noisy_scene((3, 32, 40))
    expected = np.array([function(x) for x in batch])
    assert_close(torch.vmap(function)(torch.tensor(batch)), expected, 1e-9)
    compiled = torch.compile(lambda x: flat(gw, 2 * x), backend="aot_eager")
    assert_close(compiled(torch.tensor(batch)), flat(pywt, 2 * batch), 1e-12)
    assert_gradient(by_autograd(torch, compiled, batch), lambda x: flat(pywt, 2 * x), batch)
    with pytest.raises(TypeError, match="pass sigma"):
        torch.vmap(gw.denoise)(torch.tensor(batch))


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 10}, {"wavelet": "db2"}, {"method": gw.methods.Fixed(20)}, {"sigma": 9, "mode": "reflect"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*much weaker")
@pytest.mark.usefixtures("all_in_double")
def test_denoise_has_exact_gradients(torch, options):
    x = noisy_scene((96, 112))
    assert_gradient(
        by_autograd(torch, lambda t: gw.denoise(t, **options), x), lambda a: gw.denoise(a, **options), x, 1e-4
    )


@pytest.mark.parametrize("method", NAMED_METHODS)
@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.filterwarnings("ignore:.*uses no noise level")
def test_named_methods_have_exact_gradients(torch, method, sigma):
    x = noisy_scene((32, 40))

    def function(values):
        return gw.denoise(values, method, sigma=sigma, level=2)

    assert_gradient(by_autograd(torch, function, x), function, x, 1e-4)


@pytest.mark.parametrize("level", [np.sqrt(scene((80, 96)) + 20), np.linspace(3, 20, 96)], ids=["law", "map"])
@pytest.mark.usefixtures("all_in_double")
def test_gradients_pass_through_a_measured_law_and_map(torch, level):
    x = scene((80, 96)) + level * noise((80, 96))
    assert not gw.estimate_noise(x).is_even
    assert_gradient(by_autograd(torch, gw.denoise, x), gw.denoise, x, 1e-4)


@pytest.mark.usefixtures("all_in_double")
def test_correlated_noise_is_held_constant_with_one_warning(torch):
    x = scene((96, 96)) + blurred_noise((96, 96), 10)
    with pytest.warns(RuntimeWarning, match="holds the measured noise constant") as caught:
        found = [by_autograd(torch, gw.denoise, x)(x) for _ in range(2)]
    assert len(caught) == 1 and caught[0].filename == __file__
    model = gw.estimate_noise(x)
    assert_close(found[0], by_autograd(torch, lambda t: gw.denoise(t, noise=model), x)(x), 1e-6)


@pytest.mark.parametrize("options", [{"sigma": 10}, {"method": gw.methods.Fixed(20), "level": 1}], ids=str)
@pytest.mark.usefixtures("all_in_double")
def test_denoise_under_jit(jax, options):
    x = noisy_scene((24, 32))

    def function(values):
        return gw.denoise(values, **options)

    def both(values, weights):
        result, backward = jax.vjp(function, values)
        return result, backward(weights)[0]

    result, gradient = jax.jit(both)(x, noise(x.shape, seed=1))
    assert_close(result, function(x), 1e-9)
    assert_gradient(lambda weights: gradient, function, x, 1e-4)


def test_transforms_under_jit_and_what_cannot_be_traced(jax):
    x = noise((2, 20, 24))
    shrunk = jax.jit(jax.vmap(lambda a, t: gw.threshold(flat(gw, a, "smooth"), t)))(x, np.array([0.5, 0.5]))
    assert_close(shrunk[1], pywt.threshold(flat(pywt, x[1], "smooth"), 0.5), 1e-12)
    for method in ("auto", "bayes"):
        with pytest.raises(TypeError, match="pass sigma"):
            jax.jit(gw.denoise, static_argnums=1)(x[0], method)


@pytest.mark.parametrize("mode", ["reflect", "smooth"])
def test_continued_borders_serve_every_kind_of_derivative(torch, mode):
    x = torch.tensor(noise((7, 9)), requires_grad=True)

    def band(values):
        return gw.dwt2(values, "db2", mode)[1][2]

    assert torch.autograd.gradcheck(band, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(band, x, fast_mode=True)
    assert torch.allclose(torch.func.jacrev(band)(x), torch.autograd.functional.jacobian(band, x))
    (gradient,) = torch.autograd.grad(torch.vmap(lambda scale: scale * band(x))(torch.ones(3)).sum(), x)
    assert torch.allclose(gradient, 3 * torch.autograd.grad(band(x).sum(), x)[0])
