"""The denoising methods as objects that carry their own parameters, and the base class for writing one."""

from gpuwave._denoisers.methods.abe import ABE
from gpuwave._denoisers.methods.auto import Auto
from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._denoisers.methods.bayes import Bayes
from gpuwave._denoisers.methods.best import Best
from gpuwave._denoisers.methods.birge_massart import BirgeMassart
from gpuwave._denoisers.methods.context import Context
from gpuwave._denoisers.methods.feature import Feature
from gpuwave._denoisers.methods.fixed import Fixed
from gpuwave._denoisers.methods.laplace_mdl import LaplaceMDL
from gpuwave._denoisers.methods.mdl import MDL
from gpuwave._denoisers.methods.mixture import Mixture
from gpuwave._denoisers.methods.oracle import Oracle
from gpuwave._denoisers.methods.saito import Saito
from gpuwave._denoisers.methods.sure import Sure
from gpuwave._denoisers.methods.vc import VC
from gpuwave._denoisers.methods.visu import Visu

__all__ = [
    "ABE",
    "MDL",
    "VC",
    "Auto",
    "Band",
    "Bayes",
    "Best",
    "BirgeMassart",
    "Context",
    "Feature",
    "Fixed",
    "LaplaceMDL",
    "Method",
    "Mixture",
    "Oracle",
    "Saito",
    "Sample",
    "Sure",
    "Visu",
]
