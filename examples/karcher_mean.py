"""Classifies digits by the nearest class mean of their covariance descriptors.

It compares Karcher means under the affine-invariant distance with plain means and distances.
"""

import argparse

import torch
from sklearn.datasets import load_digits

import torch_riemopt as ro
from spd_network import descriptors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    digits = load_digits()
    matrices = descriptors(torch.tensor(digits.images) / 16).to(args.device)
    labels = torch.tensor(digits.target, device=args.device)
    classes = [matrices[::2][labels[::2] == digit] for digit in range(10)]
    test, truth = matrices[1::2].unsqueeze(1), labels[1::2]

    karcher = torch.stack([ro.karcher_mean(members) for members in classes])
    plain = torch.stack([members.mean(0) for members in classes])
    for name, distances in [
        ("Karcher", ro.linalg.spd_distance(karcher, test)),
        ("arithmetic", torch.linalg.matrix_norm(plain - test)),
    ]:
        print(f"accuracy with {name} means: {(distances.argmin(1) == truth).double().mean():.1%}")

    # The mean is the point from which the logarithms of the data sum to zero.
    whiten = ro.linalg.inv_sqrtm(karcher[0])
    residual = ro.linalg.logm(whiten @ classes[0] @ whiten).mean(0).norm()
    print(f"residual of the mean of the zeros: {residual:.1e}")


if __name__ == "__main__":
    main()
