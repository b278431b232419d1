"""Principal component analysis."""

from .api import pca
from .fit import PCAFit

__all__ = ["PCAFit", "pca"]
