"""A program written against a release keeps working, and the named methods keep their results."""

import json

import numpy as np
import pytest

from gpuwave._cli.grammar import parser
from tests.released import record

CALLS = dict(record.calls())


def test_released_names_arguments_and_flags_remain():
    today = record.interface(parser())
    for name, released in json.loads(record.INTERFACE.read_text()).items():
        assert name in today
        # An argument that was required may gain a default.
        today[name] = [bare if (bare := entry.partition("=")[0]) in released else entry for entry in today[name]]
        positional = [entry for entry in released if entry.startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional and set(released) <= set(today[name]), name
        assert all("=" in entry for entry in set(today[name]) - set(released)), f"{name} needs a new argument"


@pytest.mark.parametrize("name", CALLS)
def test_named_methods_keep_their_results(name):
    with np.load(record.RESULTS) as results:
        np.testing.assert_allclose(CALLS[name](), results[name], rtol=0, atol=1e-8)
