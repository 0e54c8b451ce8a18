"""The decoders: PDE solvers as differentiable float64 Keras layers."""

from skbipde.layers.burgers import CompactBurgers
from skbipde.layers.decoder import Decoder
from skbipde.layers.evolution import FiniteDifferenceEvolution, SpectralEvolution
from skbipde.layers.poisson import FiniteDifferencePoisson
from skbipde.layers.rbf import RBFBurgers
from skbipde.problem.grid import Grid

__all__ = [
    "CompactBurgers",
    "Decoder",
    "FiniteDifferenceEvolution",
    "FiniteDifferencePoisson",
    "Grid",
    "RBFBurgers",
    "SpectralEvolution",
]
