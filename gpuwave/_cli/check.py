"""``gpuwave check``: list the software and the devices, and test and time each GPU."""

from argparse import Namespace
from functools import partial

import gpuwave
from gpuwave._cli import machine
from gpuwave._cli.benchmark import TOLERANCE, benchmark, best_seconds, mean_difference, noisy_phantom
from gpuwave._cli.terminal import as_product, show
from gpuwave._engines import gpus, self_check

_COMPARED = 12, 45, 51  # a shape that is small, and fills no block of threads evenly
_TIMED = 64, 256, 256
_METHODS = ("auto", "bayes", "context", "mdl")


def check(options: Namespace) -> int:
    """Run the command. Its status is 1 if a GPU is there and fails."""
    if options.benchmark:
        return benchmark()
    show(machine.software())
    return int(not all([_check_gpu(number) for number in range(gpus.device_count()[0])]))  # noqa: C419


def _check_gpu(number: int) -> bool:
    """Show how a GPU compares with the CPU, in each primitive and in some methods. Returns whether it passes."""
    device = f"cuda:{number}"
    outcome, description = machine.checked_device(number)
    print()
    show({device: description})
    if outcome.engine is None:
        return False
    primitives = self_check.differences(outcome.engine)
    wrong = [name for name, error in primitives.items() if not error < self_check.TOLERANCE]
    rows = {f"  {name}": f"relative error {e:.1e}{', FAILS' * (name in wrong)}" for name, e in primitives.items()}
    errors = {method: _difference(method, device) for method in _METHODS}
    rows |= {
        f"  denoise {m}": f"mean difference {e:.1e} sigma, {'agrees' if e < TOLERANCE else 'FAILS'}"
        for m, e in errors.items()
    }
    rows["  speed"] = "not timed, since this is a simulator" if machine.is_simulated(number) else _speed(device)
    show(rows)
    return outcome.problem is None and not wrong and all(error < TOLERANCE for error in errors.values())


def _difference(method: str, device: str) -> float:
    """The mean difference between a method's results on `device` and on the CPU, in units of the noise."""
    x = noisy_phantom(_COMPARED)
    return mean_difference(gpuwave.denoise(x, method, device=device), gpuwave.denoise(x, method, device="cpu"))


def _speed(device: str) -> str:
    """The default's time on `device` and on the CPU."""
    denoise = partial(gpuwave.denoise, noisy_phantom(_TIMED))
    seconds = []
    for where in (device, "cpu"):
        denoise(device=where)  # It may have to compile.
        seconds.append(best_seconds(partial(denoise, device=where)))
    return "{} in {:.3f} s with transfers; the CPU takes {:.3f} s".format(as_product(_TIMED), *seconds)
