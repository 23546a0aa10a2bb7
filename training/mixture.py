"""The mixture of instruments that examples are drawn from."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from gpuwave._types import Shape
from training import counting, instruments
from training.example import Example, Instrument
from training.processing import processed, stored
from training.scenes import pick
from training.sources import Sources


def simulate(
    sources: Sources,
    rng: Generator,
    shape: Shape,
    plain: float = 16,
    scans: float = 10,
    subtle: float = 15,
    sparse: float = 0,
    bars: float = 0,
    slow: float = 0,
    unusual: float = 16,
    uneven: float = 0,
    digital: float = 0,
    lifelike: float = 0,
    dim: float = 0,
    bursts: float = 14,
    points: float = 0,
) -> Example:
    """An example from a random instrument, as a file might hold it.

    The further arguments are the proportions of some instruments, against about 80 for all the rest: `plain` white
    noise, CT `scans`, `subtle` noise on texture, `sparse` scenes, faint `bars`, `slow` signals, `unusual` data that are
    hard to measure, `uneven` noise, without which patches of texture would teach too much caution, `digital`
    phantoms, `lifelike` scenes, `dim` ones, in which most pixels have no photon, `bursts` of noise in signals, and
    faint `points` of light.
    """
    is_signal = len(shape) == 1
    is_image = len(shape) == 2
    proportions: dict[Instrument, float] = {
        instruments.white_noise: plain,
        instruments.ct_scan: scans * (not is_signal),
        instruments.faint_noise: subtle * is_image,
        instruments.packed_structure: subtle / 4 * (not is_signal),
        instruments.noise_free: 3,
        instruments.camera: 10 * is_image,
        partial(processed, instruments.white_noise): 11,
        instruments.gaussian_noise: 13,
        instruments.bursts: bursts * is_signal,
        partial(processed, instruments.photon_counts): 21,
        counting.sparse_counts: unusual * 0.25 + dim,
        counting.bright_features: unusual * 0.25,
        counting.coarse_steps: unusual * 0.15,
        counting.scanning_microscope: 9 * (not is_signal),
        instruments.multiplicative_noise: 6,
        instruments.log_speckle: 2,
        instruments.magnitude_mri: 6,
        instruments.emission_scan: unusual * 0.35 * (not is_signal),
        instruments.glowing_body: sparse * 0.6,
        instruments.segmented: sparse * 0.4,
        instruments.grating: bars,
        instruments.oversampled: slow,
        partial(instruments.gaussian_noise, chance_of_map=1): uneven,
        instruments.digital_phantom: digital,
        instruments.lifelike_scene: lifelike,
        instruments.point_sources: points,
    }
    example = stored(rng, pick(rng, proportions)(sources, rng, shape))
    return replace(example, noisy=example.noisy.astype(np.float32), clean=example.clean.astype(np.float32))
