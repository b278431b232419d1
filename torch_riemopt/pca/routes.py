"""Which way to the leading eigenvectors of a covariance is cheapest.

Costs are counted in multiplications at the speed of a large matrix product. An iteration is tried
where it should be cheaper, and given up once it has cost as much as the direct route.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .centred import Centred, Dense
from .subspace import Operator, Spectrum, iterate, random_block, room_for, spectrum_of, without

#: About how many products an iteration takes on data whose variances fall off.
_USUAL_PRODUCTS = 22
#: Up to this many features, a covariance is formed even if the data are not dense.
_LARGEST_FORMED = 300


def _width(count: int) -> int:
    # A few spare vectors keep a close neighbour from slowing the last component.
    return count + max(2, count // 4)


def _eigh_cost(size: int) -> float:
    return 4 * size**3 + 1500 * size**2


def _iteration_cost(entries: int, size: int, count: int) -> float:
    """Reading an entry from memory costs about as much as 8 multiplications."""
    width = _width(count)
    room = room_for(width)
    return entries * (8 + width) + 12 * size * room * width + _eigh_cost(room) / 2 + 8e6


def _gram_cost(shape: tuple[int, ...], count: int) -> float:
    size = min(shape)
    on_gram = _USUAL_PRODUCTS * _iteration_cost(size * size, size, count)
    return 0.6 * size * size * max(shape) + min(_eigh_cost(size), on_gram)


def _products_within(cost: float, entries: int, size: int, count: int) -> int:
    """How many iterations `cost` pays for; 0 if they are unlikely to be enough."""
    products = int(cost / _iteration_cost(entries, size, count))
    return products if products >= _USUAL_PRODUCTS and size >= 8 * _width(count) else 0


def wants_feature_gram(shape: tuple[int, ...], count: int) -> bool:
    rows, size = shape
    return rows >= size and not _products_within(
        _gram_cost(shape, count), 2 * rows * size, size, count
    )


class Cheapest:
    """Solves one stage: the leading directions among those orthogonal to `locked`."""

    def __init__(
        self, data: Centred, tol: float, max_iter: int, report: Callable[[float, float], None]
    ) -> None:
        self._data, self._max_iter = data, max_iter
        self._iterate = partial(iterate, tol=tol, report=report)

    def __call__(self, locked: Tensor, count: int) -> Spectrum:
        data, size = self._data, len(locked)

        def apply(block: Tensor) -> Tensor:
            return without(locked, data.covariance(without(locked, block)))

        if isinstance(data, Dense) and not locked.shape[1]:
            shape = tuple(data.rows.shape)
            products = _products_within(
                _gram_cost(shape, count), 2 * data.rows.numel(), size, count
            )
            if products and (found := self._by_products(apply, locked, count, products)).converged:
                return found
            return self._by_gram(data, count)
        if size - locked.shape[1] > max(_LARGEST_FORMED, 8 * _width(count)) or size > 4096:
            return self._by_products(apply, locked, count, self._max_iter)
        # A few columns at a time, since their products with sparse data are dense.
        eye = torch.eye(size, dtype=locked.dtype, device=locked.device)
        covariance = torch.cat([apply(part) for part in eye.split(32, 1)], 1)
        # This keeps the locked directions below any that have no variance.
        lowered = covariance.addmm(
            locked, locked.mT, alpha=-(2 * float(covariance.abs().sum(0).max()) or 1)
        )
        return spectrum_of(lowered, count)

    def _by_products(self, apply: Operator, locked: Tensor, count: int, products: int) -> Spectrum:
        size = len(locked)
        width = min(_width(count), size - locked.shape[1])
        return self._iterate(
            apply,
            random_block(size, width, locked, seed=locked.shape[1]),
            count,
            locked=locked,
            noise=lambda vectors: 10 * self._data.rounding_along(vectors),
            products=min(products, self._max_iter),
        )

    def _by_gram(self, data: Dense, count: int) -> Spectrum:
        rows, features = data.rows.shape
        gram = data.feature_gram() if rows >= features else data.sample_gram()
        size, count, found = len(gram), min(count, len(gram)), None
        if products := _products_within(_eigh_cost(size), size * size, size, count):
            found = self._iterate(
                gram.matmul,
                random_block(size, _width(count), gram),
                count,
                locked=gram[:, :0],
                noise=lambda vectors: vectors.new_zeros(()),
                products=min(products, self._max_iter),
            )
        values, vectors, _ = found if found and found.converged else spectrum_of(gram, count)
        if rows < features:
            vectors = torch.linalg.qr(data.transposed_times(vectors)).Q
        return Spectrum(values, vectors)
