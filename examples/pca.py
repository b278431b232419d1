"""Finds the principal components of a real data set, and checks them against a direct solver."""

import argparse
import time

import torch
from matplotlib.figure import Figure
from sklearn import datasets as bundled
from torch import Tensor
from torchvision import datasets as downloadable

import torch_riemopt as ro

BUNDLED = {
    "digits": bundled.load_digits,
    "iris": bundled.load_iris,
    "wine": bundled.load_wine,
    "breast_cancer": bundled.load_breast_cancer,
}
DOWNLOADS = {"mnist": downloadable.MNIST, "fashion_mnist": downloadable.FashionMNIST}
METHODS = {
    "lbfgs": ro.RiemannianLBFGS,
    "rgmm": ro.RGMM,
    "bb": ro.RiemannianBB,
    "gd": ro.RiemannianGD,
    "cg": ro.RiemannianCG,
    "newton": ro.RiemannianNewton,
    "trust_region": ro.RiemannianTrustRegion,
    "grad_avg": ro.RGradAvg,
    "ragdsdr": ro.RAGDsDR,
}


def load(name: str, root: str) -> tuple[Tensor, Tensor]:
    """The samples in rows, and their labels."""
    if name in BUNDLED:
        data, labels = BUNDLED[name](return_X_y=True)
        return torch.tensor(data), torch.tensor(labels)
    images = DOWNLOADS[name](root, download=True)
    return images.data.flatten(1).double() / 255, images.targets


def draw(fit: ro.PCAFit, data: Tensor, labels: Tensor, title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    left.semilogy([record.grad_norm for record in fit.result.history], marker=".")
    left.set(xlabel="iteration", ylabel="gradient norm", title="Convergence")
    left.xaxis.get_major_locator().set_params(integer=True)

    scores, shares = fit.transform(data).cpu(), fit.explained_variance_ratio.tolist()
    names = [f"component {k + 1} ({share:.1%} of variance)" for k, share in enumerate(shares)]
    heights = scores[:, 1] if len(names) > 1 else labels
    for label in labels.unique().tolist():
        right.scatter(scores[labels == label, 0], heights[labels == label], s=6, label=label)
    right.set(xlabel=names[0], ylabel=[*names, "class"][1], title="Projected data")
    right.legend(title="class", markerscale=2, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", choices=[*BUNDLED, *DOWNLOADS], default="digits")
    parser.add_argument("--data-dir", default="data", help="where downloads go")
    parser.add_argument("--method", choices=METHODS, default="lbfgs")
    parser.add_argument("--components", type=int, help="8 by default, or half of the features")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--figure", default="pca.png")
    args = parser.parse_args()

    data, labels = load(args.dataset, args.data_dir)
    data = data.to(args.device)
    k = min(8, data.shape[1] // 2) if args.components is None else args.components
    began = time.perf_counter()
    try:
        fit = ro.pca(data, k, method=METHODS[args.method])
    except ValueError as error:
        parser.error(str(error))
    seconds = time.perf_counter() - began

    values, vectors = torch.linalg.eigh(torch.cov(data.mT))
    values, vectors = values.flip(0)[:k], vectors.flip(1)[:, :k].mT
    vectors = vectors * (vectors * fit.components).sum(1, keepdim=True).sign()
    variance_error = (fit.explained_variance - values).abs().max() / values[0]
    title = f"{args.dataset}: {k} components by {METHODS[args.method].__name__}"
    print(f"{title}, from {len(data)} samples of {data.shape[1]} features")
    print(f"{fit.result.iterations} iterations in {seconds:.3f} s. {fit.result.status.value}")
    print(f"explained variance: {fit.explained_variance_ratio.sum():.1%}")
    print(
        f"component error against torch.linalg.eigh: {(fit.components - vectors).abs().max():.1e}"
    )
    print(f"variance error against torch.linalg.eigh: {variance_error:.1e}")
    draw(fit, data, labels.cpu(), title).savefig(args.figure, dpi=120)
    print(f"figure: {args.figure}")


if __name__ == "__main__":
    main()
