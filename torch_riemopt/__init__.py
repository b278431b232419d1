"""Riemannian optimizers for PyTorch, with no learning rate to tune."""

import warnings as _warnings

with _warnings.catch_warnings():
    # geoopt's import trips a deprecation in torch that our users can do nothing about.
    _warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
    import geoopt as _geoopt  # noqa: F401

from . import linalg, manifolds
from .constraints import constrain, orthogonal, positive_definite, riemannian, unit_norm
from .diagnostics import check_gradient
from .line_search import Armijo, ModifiedArmijo, NoLineSearch, NonmonotoneArmijo
from .means import karcher_mean
from .optim.bb import RiemannianBB
from .optim.cg import RiemannianCG
from .optim.gd import RiemannianGD
from .optim.grad_avg import RGradAvg
from .optim.lbfgs import RiemannianLBFGS
from .optim.newton import RiemannianNewton
from .optim.ragd import RAGD
from .optim.ragdsdr import RAGDsDR
from .optim.rgmm import RGMM
from .optim.stochastic_momentum import StochasticMomentum
from .optim.trust_region import RiemannianTrustRegion
from .pca import PCAFit, pca
from .solve import Result, minimize, minimize_batch
from .status import Status

__all__ = [
    "RAGD",
    "RGMM",
    "Armijo",
    "ModifiedArmijo",
    "NoLineSearch",
    "NonmonotoneArmijo",
    "PCAFit",
    "RAGDsDR",
    "RGradAvg",
    "Result",
    "RiemannianBB",
    "RiemannianCG",
    "RiemannianGD",
    "RiemannianLBFGS",
    "RiemannianNewton",
    "RiemannianTrustRegion",
    "Status",
    "StochasticMomentum",
    "check_gradient",
    "constrain",
    "karcher_mean",
    "linalg",
    "manifolds",
    "minimize",
    "minimize_batch",
    "orthogonal",
    "pca",
    "positive_definite",
    "riemannian",
    "unit_norm",
]
