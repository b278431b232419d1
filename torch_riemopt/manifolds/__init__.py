"""`geoopt.Manifold` subclasses that geoopt lacks, for our optimizers and for geoopt's."""

from .fixed_rank import FixedRank
from .grassmann import ComplexGrassmann, GeneralizedGrassmann, Grassmann
from .hermitian import HermitianPositiveDefinite
from .orthonormal import ComplexStiefel, SpecialOrthogonal
from .simplex import Simplex
from .stochastic import SymmetricDoublyStochastic
from .unit import ComplexCircle, ComplexSphere
from .weighted import GeneralizedStiefel

__all__ = [
    "ComplexCircle",
    "ComplexGrassmann",
    "ComplexSphere",
    "ComplexStiefel",
    "FixedRank",
    "GeneralizedGrassmann",
    "GeneralizedStiefel",
    "Grassmann",
    "HermitianPositiveDefinite",
    "Simplex",
    "SpecialOrthogonal",
    "SymmetricDoublyStochastic",
]
