"""Tasks on MNIST's pixels."""

import torch
from torch import nn

import orthogonal_cnn
import spd_network
import torch_riemopt as ro

from .mnist import TRAIN, centred, mnist, standardised
from .task import Task, classification

TEN_EPOCHS = {"batch": 100, "steps": 400}


def mlp() -> Task:
    def model() -> nn.Module:
        first, second = ro.orthogonal(nn.Linear(784, 128)), ro.orthogonal(nn.Linear(128, 64))
        return nn.Sequential(nn.Flatten(), first, nn.ReLU(), second, nn.ReLU(), nn.Linear(64, 10))

    return classification(model, *standardised(), TRAIN, **TEN_EPOCHS, repeats=3)


def cnn() -> Task:
    def model() -> nn.Module:
        layers = orthogonal_cnn.cnn()
        return nn.Sequential(*(ro.orthogonal(k) if isinstance(k, nn.Conv2d) else k for k in layers))

    return classification(model, *standardised(), TRAIN, **TEN_EPOCHS)


def spd() -> Task:
    def model() -> nn.Module:
        network = spd_network.SPDNetwork()
        ro.orthogonal(network.first)
        ro.orthogonal(network.second)
        return ro.positive_definite(network, "centre")

    images, labels = mnist()
    return classification(model, spd_network.descriptors(images), labels, TRAIN, **TEN_EPOCHS)


def pca() -> Task:
    """The score is the percentage missed of the most variance that 8 components can keep."""
    data = centred()[:TRAIN]
    best = float(torch.linalg.svdvals(data.double())[:8].square().sum())
    return Task(
        lambda: ro.orthogonal(nn.Linear(784, 8, bias=False)),
        lambda model, rows: -model(data[rows]).square().sum(1).mean(),
        lambda model: 100 * (1 - float(model(data).double().square().sum()) / best),
        TRAIN,
        **TEN_EPOCHS,
    )
