"""`Engine`, which puts the groups of primitives together."""

from gpuwave._engines.portable.context import ContextPrimitives
from gpuwave._engines.portable.gains import GainPrimitives
from gpuwave._engines.portable.noise import NoisePrimitives
from gpuwave._engines.portable.regions import RegionPrimitives


class Engine(ContextPrimitives, RegionPrimitives, NoisePrimitives, GainPrimitives):
    """All the primitives, for one array library and device. They take real floats and never write to them.

    ====================== ==================================================================
    `ArrayPrimitives`      arrays, devices and memory: all that a new back end must look at
    `TransformPrimitives`  analysis and synthesis filters: what the wavelet transforms need
    `StatisticsPrimitives` means, medians, rankings and rules: what the named methods need
    `ContextPrimitives`    features, weights and tables: what context modelling needs
    `RegionPrimitives`     finding and filling invalid samples: what every denoiser needs
    `NoisePrimitives`      block spectra and noise levels: what the noise model needs
    `GainPrimitives`       the DCT filter bank and the gain network: what the default needs
    ====================== ==================================================================

    Code that needs only one group says so in its annotations.
    """
