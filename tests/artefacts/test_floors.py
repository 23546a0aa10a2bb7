"""The figures of stripes, rings and spikes in docs/figures.md, as floors."""

import numpy as np
import pytest

from benchmarks import artefacts
from benchmarks.artefacts import change, destripe, error, sinograms, stripes_left
from tests.support import data_path, need_module


def missed(value, reason):
    return pytest.param(value, marks=pytest.mark.xfail(strict=True, reason=reason))


@pytest.fixture(scope="module")
def data():
    return data_path("real_series").parent


@pytest.fixture(scope="module")
def pictures(data):
    return artefacts.spike_scenes(data)


def test_stripes_leave_less_error_than_algotom_is_known_to():
    assert error(destripe, sinograms()) < 0.97 and change(destripe, sinograms()) < 0.24


def test_little_is_left_of_real_stripes(data):
    assert stripes_left(destripe, artefacts.real_sinograms(data)) < 6.6


@pytest.mark.libraries
def test_stripes_beside_algotom(data):
    need_module("algotom.prep.removal")
    ours, *peers = artefacts.stripe_filters().values()
    for measure, given in ((error, sinograms()), (change, sinograms()), (stripes_left, artefacts.real_sinograms(data))):
        assert measure(ours, given) < min(measure(peer, given) for peer in peers)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wall of 8", "wall of 6, radius 60"])
def test_a_centred_tube_survives_into_the_reconstruction(name):
    need_module("skimage")
    assert np.median(artefacts.wall_kept(destripe, *artefacts.TUBES[name])) > 0.9


@pytest.mark.parametrize(
    "height", [missed(10, "rings of a third of the noise are lost where they cross the anatomy"), 20, 50, 200]
)
def test_the_error_of_rings_on_chest_slices_is_halved(data, height):
    assert max(artefacts.rings_left(data, height)) < 0.5


def test_a_chest_slice_with_no_rings_hardly_changes(data):
    assert max(artefacts.ring_changes(data)) < 0.2


TEXTURE = "at this little noise, a photograph's own lone pixels are as sharp and as high as spikes"


@pytest.mark.parametrize(
    "name",
    [
        "fluorescence, 5 to 200 photons",
        missed("stars of 2 to 4 pixels, photon noise", "a spike on the steep flank of a bright star is not seen"),
        missed("chest CT, σ 20", "a spike beside a hard edge, as of the field of view, is not seen"),
        "five classic images, σ 25",
        missed("five classic images, σ 10", TEXTURE),
        missed("five classic images, σ 5", TEXTURE),
        missed("the same, σ 5, five frames", TEXTURE + ", and in a still scene they look like hot pixels"),
    ],
)
def test_spikes_are_found_and_clean_samples_stay(pictures, name):
    found, changed = artefacts.spike_scores(pictures[name])
    assert found >= 99 and changed < 1


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("stars of 2 to 4 pixels, photon noise", 98.5, 1),
        ("chest CT, σ 20", 98, 1),
        ("five classic images, σ 10", 99, 2),
        ("five classic images, σ 5", 97, 4),
        ("the same, σ 5, five frames", 99, 4),
    ],
)
def test_what_is_reached_where_a_floor_is_missed(pictures, name, least, most):
    found, changed = artefacts.spike_scores(pictures[name])
    assert found >= least and changed < most
