"""Training runs, repeats itself, and trains the very functions that the product computes."""

from dataclasses import replace

import numpy as np
import pytest

from gpuwave import _weights
from gpuwave._denoisers import gain_weights
from gpuwave._engines.tuned import cpu_engine
from tests.support import assert_close, data_path, need_module, noise, noisy_scene, scene

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.fixture(autouse=True)
def torch():
    return need_module("torch")


def test_no_photograph_of_the_scoreboard_is_trained_on(monkeypatch):
    from benchmarks.common import unseen_photos
    from training import sources

    opened = []
    monkeypatch.setattr(sources, "_grey", lambda path: opened.append(path) or noise((16, 16)))
    monkeypatch.setattr(sources, "_cleaned", lambda series: series)
    monkeypatch.setattr(sources, "_with_grain", lambda values: values)
    for validation in (False, True):
        sources.load(data_path(""), np.random.default_rng(0), validation, scans=0)
    unseen = unseen_photos(data_path(""))
    assert len(unseen) > 30 and not set(opened) & set(unseen) and all("training" in path.parts for path in opened)
    assert len(opened) > 80 and {"tex_grass", "tex_gravel"} <= {path.stem for path in unseen}


@pytest.mark.parametrize(
    ("kind", "shape"), [("signal", (1, 1, 3000)), ("image", (1, 70, 75)), ("volume", (14, 50, 52))]
)
def test_the_trained_error_is_the_products(torch, kind, shape):
    """Where a crop holds all the error that there is, it is that of the kernel's result."""
    from training import gain_network

    architecture, weights = gain_weights.ARCHITECTURES[kind], _weights.load(f"gains_{kind}", np.float32)
    inner = tuple(
        slice(architecture.reach(a) + 1, -architecture.reach(a) - 1) if n > 1 else slice(None)
        for a, n in enumerate(shape)
    )
    x, flags = np.zeros(shape, np.float32), np.zeros((1, gain_weights.FLAGS))
    x[inner] = noisy_scene(shape)[inner] / 10
    item = gain_network.TrainingItem(x, np.zeros_like(x), None, np.ones((1, 1, 1)), flags[0], False, 0.0)
    dataset = gain_network.GainDataset(architecture, [item], shape, 1, floors=(0, 0))
    error = dataset.errors({name: torch.tensor(values) for name, values in weights.items()}, Unflipped(), [0])

    variances = gain_weights.band_variances(architecture, item.spectrum[None])
    network = gain_weights._shipped_weights(
        kind, gain_weights.conditioning_vectors(architecture, variances, flags), np.array([False])
    )
    precision = gain_weights.precisions(architecture, variances, np.arange(shape[0]), shape, False)
    removed = cpu_engine().removed_by_gains(
        x[None, None], architecture, network, precision, None, False, lambda share: None
    )
    assert 0.005 * float(error) == pytest.approx(np.square(removed).mean(), rel=0.02)


class Unflipped:
    """A generator that takes a case from its start."""

    def integers(self, *limits, size=None):
        return np.zeros(size or (), int)

    def random(self):
        return 1.0


def test_a_short_schedule_runs_and_repeats_itself(tmp_path, monkeypatch, capsys):
    from training import emission, schedule, sources, tomography

    picture, volume = (sources.Source((scene(shape) / 200 + 0.3).astype(np.float32)) for shape in ((90, 99), (40,) * 3))
    exam = tomography.SimulatedScan(np.abs(volume.values), noise((32, 64, 64)).astype(np.float16), False)
    pet = emission.simulate_scan(np.random.default_rng(0))
    monkeypatch.setattr(
        schedule, "_sources", lambda *_: sources.Sources([picture], [picture], [picture], [volume], [exam], [pet])
    )
    for name, plan in schedule.SCHEDULE.items():
        shape = {"signal": (200,), "image": (32, 48)}.get(name.split("_")[1], (4, 32, 32))
        short = replace(plan, counts={shape: 40 if "noise" in name else 12}, steps=2)
        short = short if "noise" in name else replace(short, keeps=lambda item: True)
        first, second = (short.train(name, tmp_path, schedule._seeded(name), print) for _ in range(2))
        shipped = _weights.load(name, np.float32)
        assert {key: values.shape for key, values in first.items()} == {key: v.shape for key, v in shipped.items()}
        for key in first:
            assert_close(second[key], first[key], 0)
    assert "validation" in capsys.readouterr().out
