"""The denoising methods as objects that carry their own parameters, and the base class for writing one."""

from gpuwave.methods._abe import ABE
from gpuwave.methods._auto import Auto
from gpuwave.methods._base import Band, Method, Sample
from gpuwave.methods._bayes import Bayes
from gpuwave.methods._birge_massart import BirgeMassart
from gpuwave.methods._context import Context
from gpuwave.methods._feature import Feature
from gpuwave.methods._fixed import Fixed
from gpuwave.methods._laplace_mdl import LaplaceMDL
from gpuwave.methods._mdl import MDL
from gpuwave.methods._mixture import Mixture
from gpuwave.methods._oracle import Oracle
from gpuwave.methods._saito import Saito
from gpuwave.methods._sure import Sure
from gpuwave.methods._vc import VC
from gpuwave.methods._visu import Visu

__all__ = [
    "ABE",
    "MDL",
    "VC",
    "Auto",
    "Band",
    "Bayes",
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

_BY_NAME: dict[str, type[Method]] = {
    "auto": Auto,
    "bayes": Bayes,
    "sure": Sure,
    "visu": Visu,
    "abe": ABE,
    "context": Context,
    "feature": Feature,
    "mdl": MDL,
    "birge-massart": BirgeMassart,
    "vc": VC,
    "laplace-mdl": LaplaceMDL,
    "saito": Saito,
    "mixture": Mixture,
}
