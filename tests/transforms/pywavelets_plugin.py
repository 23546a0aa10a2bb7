"""A pytest plugin that puts gpuwave's functions in the place of PyWavelets', for PyWavelets' own tests."""

import sys

import pywt

import gpuwave

_OURS = {name: getattr(gpuwave, name) for name in pywt.__all__}
_REPLACED = {id(getattr(pywt, name)): ours for name, ours in _OURS.items()}

for module in ("pywt", "pywt._mra", "pywt._multilevel", "pywt._wavelet_packets"):
    members = vars(sys.modules[module])
    members.update({name: _REPLACED[id(members[name])] for name in _OURS if id(members.get(name)) in _REPLACED})
