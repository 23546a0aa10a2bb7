"""The commands that remove artefacts, alone and before denoising."""

from pathlib import Path

import numpy as np
import pytest
from numpy.random import default_rng

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from gpuwave._cli import main
from gpuwave._cli.grammar import parser
from gpuwave._report import panels
from tests.support import assert_close, need_module, noise, noisy_scene

SHAPE = 14, 80, 90


@pytest.fixture
def scan(run):
    rng = default_rng(0)
    x = (noisy_scene(SHAPE, 3) + 200) * rng.normal(1, 0.01, SHAPE[1:]) + 3 * scenes.spikes(rng, SHAPE)
    x = (x + scenes.rings(rng, SHAPE[1:], (38, 47), 20, 5)).astype(np.float32)
    np.save("in.npy", x)
    return x


@pytest.fixture
def figures(monkeypatch):
    drawn, draw = [], panels.pictures
    monkeypatch.setattr(panels, "pictures", lambda views: drawn.append(draw(views)) or drawn[-1])
    return drawn


@pytest.fixture(params=[False, True], ids=["held", "streamed"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr("gpuwave._cli.job._HELD_SHARE", 0 if request.param else 0.25)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(
    ("words", "remove", "said"),
    [
        ("remove-spikes", gw.remove_spikes, "spikes, with the neighbours along axis 0"),
        ("remove-stripes --axis z", lambda x: gw.remove_stripes(x, 0), "stripes along axis 0"),
        ("remove-stripes --axis -1 --strength 0.5", lambda x: gw.remove_stripes(x, 2, strength=0.5), "along axis 2"),
        ("remove-rings --center 38,47", lambda x: gw.remove_rings(x, (38, 47)), "rings about row 38, column 47"),
        ("remove-rings", gw.remove_rings, "rings about row 3"),
    ],
)
def test_each_alone(run, scan, figures, words, remove, said):
    out = run(*words.split(), "in.npy", "out.npy", "--removed", "removed.npy", "--report", "check.png")
    assert said in out and "noise" not in out
    assert_close(np.load("out.npy"), remove(scan), 1e-6)
    assert np.array_equal(np.load("removed.npy"), scan - np.load("out.npy"))
    assert figures[0].axes[2].get_title().startswith("Removed")
    assert {path.name for path in Path().iterdir()} == {"in.npy", "out.npy", "removed.npy", "check.png"}


@pytest.mark.usefixtures("_either_way")
def test_all_before_denoising(run, scan, figures):
    flags = "--remove-rings --center 38,47 --remove-stripes Y --remove-spikes --report check.png --strength 0.8"
    out = run("denoise", "in.npy", "out.npy", *flags.split())
    cleared = gw.remove_rings(gw.remove_stripes(gw.remove_spikes(scan), 1), (38, 47))
    assert_close(np.load("out.npy"), gw.denoise(cleared, strength=0.8), 1e-5)
    assert out.index("spikes") < out.index("stripes") < out.index("rings") < out.index("noise")
    labels = [panel.get_ylabel() for panel in figures[0].axes[::3]]
    assert labels[:4] == ["spikes", "stripes", "rings", "noise, middle slice"]
    assert {path.name for path in Path().iterdir()} == {"in.npy", "out.npy", "check.png"}


@pytest.mark.slow
def test_on_a_cluster(run, scan):
    with need_module("distributed").Client(
        n_workers=1, processes=False, protocol="tcp", dashboard_address=None
    ) as client:
        run(
            "denoise",
            "in.npy",
            "out.npy",
            "--remove-spikes",
            "--report",
            "a.png",
            "--scheduler",
            client.scheduler.address,
        )
    assert_close(np.load("out.npy"), gw.denoise(gw.remove_spikes(scan)), 1e-5)


def test_the_report_circles_spikes():
    x = noise((64, 64))
    x[10, 20] = x[40, 5] = 30
    removed = gw.report(x, gw.remove_spikes(x)).axes[2]
    assert removed.get_title() == "Removed (2 samples)"
    assert removed.collections[0].get_offsets().tolist() == [[20, 10], [5, 40]]


def test_integers_in_a_file_change_only_at_the_spikes(run):
    x = default_rng(0).poisson(100, (40, 50, 3)).astype(np.uint8)
    x[10, 20, 1] = 255
    gw.io.write("in.png", gw.io.Volume(x, channel_axis=2))
    run("remove-spikes", "in.png", "out.png")
    assert np.argwhere(gw.io.read("out.png").data != x).tolist() == [[10, 20, 1]]


def test_a_tree_of_scans_and_a_mask(run, scan):
    Path("study").mkdir()
    np.save("study/one.npy", scan)
    np.save("mask.npy", np.broadcast_to(np.arange(90) < 45, SHAPE[1:]))
    assert "1 done" in run("remove-spikes", "study", "out", "--each", "--mask", "mask.npy")
    is_changed = np.load("out/one.npy") != scan
    assert is_changed[..., :45].any() and not is_changed[..., 45:].any()


def test_a_centre_that_is_not_found_is_said(run, capsys):
    np.save("flat.npy", noise((64, 64)))
    assert main(["remove-rings", "flat.npy", "out.npy"]) == 0
    out, err = capsys.readouterr()
    assert "no rings" in out and "warning: no centre of rings could be found" in err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("remove-stripes --axis T", "axes are Z, Y, X, or 0 to 2"),
        ("denoise --remove-stripes 3", "cannot run along '3'"),
        ("denoise --center 1,2", "pass --remove-rings"),
        ("remove-spikes --strength -1", "strength must be"),
        ("remove-rings --center 1e6,0", "center's row"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(run, scan, words, cause):
    assert cause in run(*words.split(), "in.npy", "out.npy", status=1)
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


def test_released_abbreviations_still_work():
    options = parser().parse_args("denoise a b --remove r.npy --c 2,100".split())  # noqa: SIM905
    assert options.removed == Path("r.npy") and options.camera == [2, 100]
