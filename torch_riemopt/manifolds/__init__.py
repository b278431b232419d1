"""`geoopt.Manifold` subclasses that geoopt lacks, for our optimizers and for geoopt's."""

from .fixed_rank import FixedRank
from .grassmann import GeneralizedGrassmann, Grassmann
from .orthonormal import ComplexStiefel, SpecialOrthogonal
from .stochastic import SymmetricDoublyStochastic

__all__ = [
    "ComplexStiefel",
    "FixedRank",
    "GeneralizedGrassmann",
    "Grassmann",
    "SpecialOrthogonal",
    "SymmetricDoublyStochastic",
]
