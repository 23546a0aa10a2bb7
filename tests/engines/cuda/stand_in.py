"""A stand-in for CuPy, on NumPy and the emulator, that is stricter than the real one.

It refuses implicit transfers and arrays of another device, counts synchronisations and launches, can run out
of memory, offers only names that the real CuPy has, and binds every call to the real signature.
"""

import inspect
import operator
import sys
import weakref
from contextlib import contextmanager, suppress
from functools import cache
from types import ModuleType, SimpleNamespace

import numpy as np

from gpuwave._engines import gpus
from gpuwave._engines.cuda import variants
from tests.engines.cuda import emulator
from tests.support import need_module

state = SimpleNamespace()


def _reset():
    vars(state).update(device=0, devices=2, syncs=0, fetched=0, launches=[], used=0, peak=0, limit=None, free=1 << 40)
    vars(state).update(recorded=None, sabotage=None, without=(), generation=object(), operations=0)


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = state.device if device is None else getattr(device, "id", device)
        self._previous = []

    def __enter__(self):
        self._previous.append(state.device)
        state.device = self.id
        return self

    def __exit__(self, *error):
        state.device = self._previous.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    @property
    def mem_info(self):
        return state.free, state.free


class ndarray:
    __array_ufunc__ = None  # NumPy operands then defer to the operators below, which refuse them.

    def __init__(self, values, device=None):
        self._values, self.device = values, device or Device()

    shape, dtype, ndim, size, flags = (
        property(operator.attrgetter(f"_values.{name}")) for name in ("shape", "dtype", "ndim", "size", "flags")
    )

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __iter__(self):
        raise TypeError("iterating over a device array launches a kernel per element")

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(asnumpy(self))

    def __float__(self):
        return float(asnumpy(self))

    def __getitem__(self, index):
        if any(isinstance(part, ndarray) and part.dtype == bool for part in np.index_exp[index]):
            state.syncs += 1
        return _wrap(self._values[_unwrap(index)], self.device)

    def __setitem__(self, index, values):
        _unwrap(self)[_unwrap(index)] = _unwrap(values)

    def astype(self, dtype, copy=True):
        return self if dtype == self.dtype and not copy else _wrap(_unwrap(self).astype(dtype))

    def transpose(self, *axes):
        return _wrap(self._values.transpose(*axes), self.device)

    def reshape(self, *shape):
        return _wrap(self._values.reshape(*shape), self.device)

    def copy(self):
        return _wrap(_unwrap(self).copy())


def _release(size, generation):
    state.used -= size * (generation is state.generation)


def _wrap(result, device=None):
    if not isinstance(result, np.ndarray | np.generic):
        return result
    values = np.asarray(result)
    if values.base is None:
        state.operations += values.size > 0 and not np.isnan(values.flat[0])  # Not `empty`, which launches nothing.
        if state.limit is not None and state.used + values.nbytes > state.limit:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes")
        state.used += values.nbytes
        state.peak = max(state.peak, state.used)
        weakref.finalize(values, _release, values.nbytes, state.generation)
    return ndarray(values, device)


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != state.device:
            raise ValueError(f"the array is on device {value.device.id}, and device {state.device} is current")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    return type(value)(map(_unwrap, value)) if isinstance(value, tuple | list) else value


def _operator(name):
    def apply(self, *others):
        if name in state.without:
            raise ImportError(f"no library for {name}")
        return _wrap(getattr(_unwrap(self), name)(*_unwrap(others)))

    return apply


for _name in "add sub mul truediv floordiv pow and or matmul".split():  # noqa: SIM905
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
    setattr(ndarray, f"__r{_name}__", _operator(f"__r{_name}__"))
for _name in "lt le gt ge eq ne neg invert abs".split():  # noqa: SIM905
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))


def asnumpy(a):
    state.syncs += 1
    state.fetched += a._values.nbytes
    return a._values.copy()


def _upload(a, dtype=None, copy=None, **_):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=bool(copy))
    values = np.array(a, dtype)
    if not values.dtype.isnative:
        raise TypeError("the device takes native byte order only")
    return _wrap(values)


def _empty(shape, dtype=float, **_):
    """Poisoned, so that an output that a kernel misses shows."""
    return _wrap(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 1, dtype))


def _view(name):
    """Views launch nothing, so they work whichever device is current."""
    return lambda a, *args, **kwargs: _wrap(getattr(np, name)(a._values, *args, **kwargs), a.device)


class RawKernel:
    def __init__(self, code, name, options=()):
        assert code == variants.source() + emulator.VARIANTS[emulator.INDEX[name]].entry_point
        self.name = name

    def __call__(self, grid, block, args):
        assert 1 <= grid[0] < 2**31 and len(grid) == len(block) == 1 and block[0] <= 1024
        assert all(isinstance(arg, ndarray | np.int64) for arg in args)
        launch = self.name, grid[0], block[0], _unwrap(args)
        state.launches.append((self.name, sum({x.ctypes.data: x.nbytes for x in launch[3] if x.ndim}.values())))
        if state.recorded is not None:
            state.recorded.append((self.name, emulator.recording(*launch)))
        (state.sabotage or emulator.launch)(*launch)


def _bound_to(real, function):
    signature = None
    with suppress(TypeError, ValueError):  # Compiled functions may have none.
        signature = inspect.signature(real)

    def call(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        return function(*args, **kwargs)

    call.__name__ = getattr(real, "__name__", "function")
    return call


def _through_numpy(name):
    def call(*args, **kwargs):
        state.syncs += name in ("nonzero", "unique", "bincount", "histogram", "median")
        return _wrap(getattr(np, name)(*_unwrap(args), **{key: _unwrap(value) for key, value in kwargs.items()}))

    return call


@cache
def _modules():
    real, cupy = need_module("cupy"), ModuleType("cupy")
    own = {
        "asnumpy": asnumpy,
        "asarray": _upload,
        "array": _upload,
        "empty": _empty,
        "broadcast_to": _view("broadcast_to"),
    }
    own |= {"isdtype": np.isdtype, "finfo": np.finfo, "iinfo": np.iinfo, "result_type": np.result_type}
    own["may_share_memory"] = lambda a, b: np.may_share_memory(a._values, b._values)
    for name in dir(real):
        value = getattr(real, name)
        if name.startswith("_") or isinstance(value, ModuleType):
            continue
        if isinstance(value, type) or not callable(value):
            setattr(cupy, name, value)
        elif name in own or hasattr(np, name):
            setattr(cupy, name, _bound_to(value, own.get(name) or _through_numpy(name)))
    pool = SimpleNamespace(
        free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=lambda: None
    )
    runtime = SimpleNamespace(
        getDeviceCount=lambda: state.devices,
        getDevice=lambda: state.device,
        getDeviceProperties=lambda device: {
            "name": b"Emulator",
            "major": 7,
            "minor": 5,
            "totalGlobalMem": state.free,
        },
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    for ours, theirs in (
        (pool, real.cuda.MemoryPool),
        (runtime, real.cuda.runtime),
        (Device, real.cuda.Device),
    ):
        assert all(hasattr(theirs, name) for name in vars(ours) if not name.startswith("_"))
    vars(cupy).update(ndarray=ndarray, RawKernel=RawKernel, get_default_memory_pool=lambda: pool, state=state)
    vars(cupy).update(__version__=real.__version__, __path__=[], linalg=real.linalg, fft=real.fft)
    cupy.cuda = SimpleNamespace(Device=Device, runtime=runtime, device=SimpleNamespace(Device=Device))
    return {"cupy": cupy}


def _wrappers():
    return [name for name in sys.modules if name == "cupy" or name.startswith("array_api_compat.cupy")]


@contextmanager
def installed():
    """Swap the stand-in in, with array-api-compat's wrapper rebuilt around it."""
    import array_api_compat

    _reset()
    modules = _modules()
    hidden = {name: sys.modules.pop(name) for name in _wrappers()}
    sys.modules.update(modules)
    vars(array_api_compat).pop("cupy", None)
    gpus.forget()
    try:
        yield modules["cupy"]
    finally:
        modules.update({name: sys.modules.pop(name) for name in _wrappers()})
        sys.modules.update(hidden)
        vars(array_api_compat).pop("cupy", None)
        gpus.forget()
