"""The methods by name."""

from gpuwave._denoisers.methods.abe import ABE
from gpuwave._denoisers.methods.auto import Auto
from gpuwave._denoisers.methods.base import Method
from gpuwave._denoisers.methods.bayes import Bayes
from gpuwave._denoisers.methods.best import Best
from gpuwave._denoisers.methods.birge_massart import BirgeMassart
from gpuwave._denoisers.methods.context import Context
from gpuwave._denoisers.methods.feature import Feature
from gpuwave._denoisers.methods.laplace_mdl import LaplaceMDL
from gpuwave._denoisers.methods.mdl import MDL
from gpuwave._denoisers.methods.mixture import Mixture
from gpuwave._denoisers.methods.saito import Saito
from gpuwave._denoisers.methods.sure import Sure
from gpuwave._denoisers.methods.vc import VC
from gpuwave._denoisers.methods.visu import Visu

BY_NAME: dict[str, type[Method]] = {
    "auto": Auto,
    "best": Best,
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
