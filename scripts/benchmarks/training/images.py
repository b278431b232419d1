"""Tasks on MNIST's pixels."""

import geoopt
import torch
import torchvision
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn

import orthogonal_cnn
import spd_network
import torch_riemopt as ro

from .mnist import TRAIN, centred, mnist, standardised
from .task import Task, classification, held_out_loss

TEN_EPOCHS = {"batch": 100, "steps": 400}


def mlp() -> Task:
    def model() -> nn.Module:
        first, second = ro.orthogonal(nn.Linear(784, 128)), ro.orthogonal(nn.Linear(128, 64))
        return nn.Sequential(nn.Flatten(), first, nn.ReLU(), second, nn.ReLU(), nn.Linear(64, 10))

    return classification(model, *standardised(), TRAIN, **TEN_EPOCHS, repeats=6)


def cnn() -> Task:
    def model() -> nn.Module:
        layers = orthogonal_cnn.cnn()
        return nn.Sequential(*(ro.orthogonal(k) if isinstance(k, nn.Conv2d) else k for k in layers))

    return classification(model, *standardised(), TRAIN, **TEN_EPOCHS, repeats=2)


def spd() -> Task:
    def model() -> nn.Module:
        network = spd_network.SPDNetwork()
        ro.orthogonal(network.first)
        ro.orthogonal(network.second)
        return ro.positive_definite(network, "centre")

    images, labels = mnist()
    return classification(
        model, spd_network.descriptors(images), labels, TRAIN, **TEN_EPOCHS, repeats=6
    )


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


class _Recurrence(nn.Module):
    """Reads an image 14 pixels at a time, in 56 steps."""

    def __init__(self) -> None:
        super().__init__()
        self.cell = ro.orthogonal(nn.RNN(14, 64, batch_first=True), "weight_hh_l0")
        self.head = nn.Linear(64, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.cell(images.view(-1, 56, 14))[1][0])


def recurrence() -> Task:
    return classification(_Recurrence, *standardised(), TRAIN, batch=50, steps=800, repeats=2)


class _Prototypes(nn.Module):
    """Classifies by the cosine with 8 unit vectors for each class."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Flatten(), nn.Linear(784, 128), nn.GELU(), nn.Linear(128, 32)
        )
        self.prototypes = geoopt.ManifoldParameter(geoopt.Sphere().random(80, 32))

    def forward(self, images: Tensor) -> Tensor:
        cosines = nn.functional.normalize(self.features(images)) @ self.prototypes.mT
        return (10 * cosines).view(-1, 10, 8).logsumexp(2)


def prototypes() -> Task:
    return classification(_Prototypes, *standardised(), TRAIN, batch=50, steps=1200, repeats=6)


def resnet() -> Task:
    """The first two stages of a ResNet-18 trained on ImageNet, under a new orthogonal head."""
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))

    def model() -> nn.Module:
        pretrained = torchvision.models.resnet18()
        pretrained.load_state_dict(weights)
        head = [nn.AdaptiveAvgPool2d(2), nn.Flatten(), ro.orthogonal(nn.Linear(512, 10))]
        return nn.Sequential(*list(pretrained.children())[:6], *head)

    images, labels = standardised()
    return classification(model, images.expand(-1, 3, -1, -1), labels, TRAIN, batch=32, steps=125)


def autoencoder() -> Task:
    """784-64-12-64-784, with an orthogonal encoder and a plain decoder."""

    def model() -> nn.Module:
        inward = ro.orthogonal(nn.Linear(784, 64)), nn.ELU(), ro.orthogonal(nn.Linear(64, 12))
        return nn.Sequential(*inward, nn.Linear(12, 64), nn.ELU(), nn.Linear(64, 784), nn.Sigmoid())

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        return (network(batch) - batch).square().sum(1).mean()

    return held_out_loss(model, loss, mnist()[0].flatten(1), TRAIN, batch=64, steps=500)
