"""A pytest plugin that puts gpuwave's functions in the place of PyWavelets', for PyWavelets' own tests."""

import sys

import pywt

import gpuwave
from tests.support import without_shortcuts


def pytest_configure():
    """Not on import: our own suite imports this file to look for doctests, and needs PyWavelets as it is."""
    without_shortcuts()
    ours = {name: getattr(gpuwave, name) for name in pywt.__all__}
    replaced = {id(getattr(pywt, name)): function for name, function in ours.items()}
    for module in ("pywt", "pywt._mra", "pywt._multilevel", "pywt._wavelet_packets"):
        members = vars(sys.modules[module])
        members.update({name: replaced[id(members[name])] for name in ours if id(members.get(name)) in replaced})
