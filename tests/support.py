"""Problems and manifolds that many tests share."""

import io
import multiprocessing
import os
import runpy
import struct
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from unittest.mock import patch

import geoopt
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_riemopt as ro
from torch_riemopt.manifolds.orthonormal import OrthogonalWeight

DOUBLE = torch.float64
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
METHODS = [
    ro.RGMM,
    ro.RiemannianBB,
    ro.RiemannianGD,
    ro.RiemannianCG,
    ro.RiemannianLBFGS,
    ro.RiemannianNewton,
    ro.RiemannianTrustRegion,
    ro.RGradAvg,
    ro.RAGDsDR,
]


def normal(*shape, dtype=DOUBLE):
    return torch.randn(shape, dtype=dtype)


def frame(*shape, dtype=DOUBLE):
    return torch.linalg.qr(normal(*shape, dtype=dtype)).Q.contiguous()


def with_spectrum(values):
    q = frame(*values.shape, values.shape[-1], dtype=values.dtype)
    a = q * values.unsqueeze(-2) @ q.mT
    return (a + a.mT) / 2


def spd(*shape, condition=10.0, dtype=DOUBLE):
    """Matrices (*shape, shape[-1]) with the given condition number."""
    values = condition ** torch.linspace(-0.5, 0.5, shape[-1], dtype=DOUBLE)
    return with_spectrum(values.expand(shape)).to(dtype)


class Brockett:
    """tr(XᵀAXN) on Stiefel, mild enough for every method at its defaults. It counts its passes."""

    def __init__(self, n=6, p=2, dtype=DOUBLE, manifold=None, seed=0):
        torch.manual_seed(seed)
        values = torch.linspace(-2, 2, n, dtype=dtype)
        self.a, self.weights = with_spectrum(values), torch.arange(p, 0, -1, dtype=dtype)
        self.optimum = float(values[:p] @ self.weights)
        self.x = geoopt.ManifoldParameter(frame(n, p, dtype=dtype), manifold or geoopt.Stiefel())
        self.forwards = self.backwards = 0
        self.x.register_hook(self._count_backward)

    def _count_backward(self, gradient):
        self.backwards += 1

    def __call__(self):
        self.forwards += 1
        return (self.x * (self.a @ self.x) * self.weights).sum()

    def with_backward(self):
        loss = self()
        loss.backward()
        return loss

    @property
    def gap(self):
        return abs(self().item() - self.optimum)

    @property
    def drift(self):
        x = self.x.detach()
        return float((x.mT @ x - torch.eye(x.shape[1], device=x.device)).abs().max())


def steps(optimizer, closure, count):
    for _ in range(count):
        optimizer.step(closure)


def assert_same(a, b):
    """Nested state is equal bit for bit."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), [b[key] for key in a]
    if isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b


class Operations(TorchDispatchMode):
    """Counts dispatched operations, and notes the dtypes and the largest dense size made."""

    def __init__(self):
        super().__init__()
        self.names, self.largest, self.dtypes = Counter(), 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names[func.overloadpacket.__name__] += 1
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        dense = (tensor.numel() for tensor in tensors if tensor.layout is torch.strided)
        self.largest = max(self.largest, *dense, 0)
        self.dtypes.update(tensor.dtype for tensor in tensors)
        if func.overloadpacket.__name__ == "_foreach_copy_":
            # Older releases of torch get this wrong on CUDA.
            assert len({tensor.dtype for tensor in (*args[0], *args[1])}) == 1
        return result


class Orthant(geoopt.Manifold):
    """A user's manifold: positive vectors with the metric Σuv/x², and no transport or logarithm."""

    name, ndim, reversible = "Orthant", 1, False

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v) / x**2).sum(-1, keepdim=keepdim)

    def egrad2rgrad(self, x, u):
        return u.mul_(x**2)

    def proju(self, x, u):
        return u

    def projx(self, x):
        return x.abs()

    def retr(self, x, u):
        return x * (u / x).exp()

    expmap = retr

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return bool((x > 0).all()), "an entry is not positive"

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return True, None


class PolarStiefel(geoopt.CanonicalStiefel):
    """A user's subclass that overrides the retraction alone."""

    retractions = 0

    def retr(self, x, u):
        self.retractions += 1
        return self.projx(x + u)


def _projected(make, *shape, scale=1.0, complex_=False):
    def build(dtype=DOUBLE):
        manifold = make().to(dtype)
        noise = normal(*shape, dtype=dtype.to_complex() if complex_ else dtype)
        return manifold, manifold.projx(scale * noise).detach().contiguous()

    return build


def _random(manifold, *shape):
    return lambda dtype=DOUBLE: (manifold, manifold.random(*shape, dtype=dtype).detach())


def _positive_definite(dtype=DOUBLE):
    return geoopt.SymmetricPositiveDefinite(), spd(2, 3, condition=3, dtype=dtype)


def _birkhoff(dtype=DOUBLE):
    manifold = geoopt.BirkhoffPolytope(max_iter=1000, tol=0, eps=0)
    return manifold, manifold.projx(1 + torch.rand(2, 4, 4, dtype=dtype))


def _orthant(dtype=DOUBLE):
    return Orthant(), 1 + torch.rand(4, dtype=dtype)


def _product(dtype=DOUBLE):
    manifold = geoopt.ProductManifold(
        (geoopt.Stiefel(), (3, 2)),
        (geoopt.Lorentz(), 3),
        (geoopt.Euclidean(), ()),
        (geoopt.SymmetricPositiveDefinite(), (2, 2)),
    ).to(dtype)
    parts = [
        frame(2, 3, 2, dtype=dtype).flatten(1),
        manifold.manifolds[1].projx(0.3 * normal(2, 3, dtype=dtype)),
        normal(2, 1, dtype=dtype),
        spd(2, 2, condition=3, dtype=dtype).flatten(1),
    ]
    return manifold, torch.cat(parts, -1)


def _stereographic_product():
    return geoopt.StereographicProductManifold(
        (geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 2)
    )


#: Builders of a manifold and a point on it.
MANIFOLDS = {
    "euclidean": _projected(geoopt.Euclidean, 2, 3),
    "complex": _projected(geoopt.Euclidean, 3, complex_=True),
    "sphere": _projected(geoopt.Sphere, 2, 4),
    "sphere-exact": _projected(geoopt.SphereExact, 4),
    "subsphere": _projected(lambda: geoopt.Sphere(complement=normal(5, 1)), 5),
    "stiefel": _projected(geoopt.Stiefel, 2, 5, 3),
    "stiefel-euclidean": _projected(geoopt.EuclideanStiefel, 5, 2),
    "stiefel-exact": _projected(geoopt.EuclideanStiefelExact, 5, 2),
    "square": _projected(geoopt.Stiefel, 4, 4),
    "spd": _positive_definite,
    "poincare": _projected(lambda: geoopt.PoincareBall(0.7), 2, 3, scale=0.15),
    "poincare-exact": _projected(geoopt.PoincareBallExact, 3, scale=0.15),
    "stereographic": _projected(lambda: geoopt.Stereographic(0.5), 2, 3, scale=0.3),
    "lorentz": _projected(lambda: geoopt.Lorentz(2.0), 2, 4, scale=0.5),
    "birkhoff": _birkhoff,
    "scaled": _projected(lambda: geoopt.Scaled(geoopt.Sphere(), 3.0), 4),
    "product": _product,
    "stereographic-product": _projected(_stereographic_product, 4, scale=0.15),
    "own": _orthant,
    "subclass": _projected(PolarStiefel, 5, 2),
    "grassmann": _projected(ro.manifolds.Grassmann, 2, 6, 2),
    "generalized-grassmann": _projected(lambda: ro.manifolds.GeneralizedGrassmann(spd(5)), 5, 2),
    "rotations": _projected(ro.manifolds.SpecialOrthogonal, 2, 3, 3),
    "complex-stiefel": _projected(ro.manifolds.ComplexStiefel, 2, 4, 2, complex_=True),
    "unitary": _projected(ro.manifolds.ComplexStiefel, 3, 3, complex_=True),
    "fixed-rank": _projected(lambda: ro.manifolds.FixedRank(5, 6, 2), 11, 2),
    "symmetric-stochastic": _projected(ro.manifolds.SymmetricDoublyStochastic, 2, 4, 4),
    "circle": _projected(ro.manifolds.ComplexCircle, 2, 3, complex_=True),
    "complex-sphere": _projected(ro.manifolds.ComplexSphere, 2, 3, complex_=True),
    "complex-grassmann": _projected(ro.manifolds.ComplexGrassmann, 2, 5, 2, complex_=True),
    "hermitian": _random(ro.manifolds.HermitianPositiveDefinite(), 2, 3, 3),
    "generalized-stiefel": _projected(lambda: ro.manifolds.GeneralizedStiefel(spd(5)), 5, 2),
    "simplex": _random(ro.manifolds.Simplex(), 2, 4),
    "convolution": _projected(lambda: OrthogonalWeight((3, 2, 2, 2)), 3, 2, 2, 2),
}


def invariant(manifold, x):
    """What a loss on `manifold` may depend on, as a real tensor."""
    if isinstance(manifold, ro.manifolds.Grassmann):
        x = x @ x.mH
    if isinstance(manifold, ro.manifolds.FixedRank):
        return manifold.to_dense(x)
    return torch.view_as_real(x) if x.is_complex() else x


def nearest_point_problem(name, dtype=DOUBLE):
    """A parameter, and a loss whose minimum of 0 lies at a nearby point that geoopt made."""
    manifold, start = MANIFOLDS[name](dtype)
    push = manifold.egrad2rgrad(start, 0.1 * torch.randn_like(start))
    target = invariant(manifold, manifold.retr(start, push)).detach()
    x = geoopt.ManifoldParameter(start.clone(), manifold)
    return x, lambda: (invariant(manifold, x) - target).square().sum()


def run_program(path, *flags):
    """As from the command line, but without the seconds that importing torch again would take."""
    dtype = torch.get_default_dtype()
    try:
        with patch.object(sys, "argv", [str(path), *map(str, flags)]):
            runpy.run_path(str(path), run_name="__main__")
    finally:
        torch.set_default_dtype(dtype)


def write_mnist(root, folder, count=96):
    """Small IDX files where torchvision looks for them."""
    raw = root / folder / "raw"
    raw.mkdir(parents=True)
    pixels = (torch.rand(count, 28, 28) * torch.linspace(1, 0, 28) ** 4 * 255).byte()
    for part in ("train", "t10k"):
        header = struct.pack(">4i", 0x803, count, 28, 28)
        (raw / f"{part}-images-idx3-ubyte").write_bytes(header + pixels.numpy().tobytes())
        labels = bytes(index % 10 for index in range(count))
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 0x801, count) + labels)


def save_tokenizer(folder):
    """One token for each ASCII character, with its code as its id."""
    import tokenizers
    import transformers

    letters = tokenizers.Tokenizer(tokenizers.models.BPE({chr(k): k for k in range(128)}, []))
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=letters, pad_token=chr(0)
    ).save_pretrained(folder)


@contextmanager
def counted_transfers():
    """Gives a function that counts the reads of a tensor on the host so far, hidden ones too."""
    seen = Operations()
    waits = ("read", "_local_scalar_dense", "equal", "_linalg_check_errors", "nonzero")
    waits += ("_linalg_eigh", "_linalg_svd", "linalg_matrix_exp")

    def counted(reader):
        # On the CPU these read memory without dispatching anything.
        original = getattr(torch.Tensor, reader)
        return lambda *args, **kwargs: seen.names.update(["read"]) or original(*args, **kwargs)

    with ExitStack() as stack:
        for reader in ("tolist", "numpy", "cpu"):
            stack.enter_context(patch.object(torch.Tensor, reader, counted(reader)))
        stack.enter_context(seen)
        yield lambda: sum(seen.names[name] for name in waits)


def orthogonality_error(weight):
    matrix = weight.detach().flatten(1).double()
    gram = matrix @ matrix.mT if len(matrix) < matrix.shape[1] else matrix.mT @ matrix
    return float((gram - torch.eye(len(gram))).abs().max())


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def join_ranks(rank, folder, count=2):
    torch.set_num_threads(1)
    store, patience = (folder / "store").as_uri(), timedelta(seconds=60)
    torch.distributed.init_process_group("gloo", store, patience, world_size=count, rank=rank)


def _as_rank(program, rank, folder):
    os.environ.update(LOOPBACK)
    run_program(program, rank, folder)


def on_ranks(program, folder, count=2):
    """Runs `program` as `count` processes with a time limit, and returns what each one saved."""
    # The ranks are forks of one process, which has spent the seconds of importing torch.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_riemopt", "torch._dynamo"])
    processes = [context.Process(target=_as_rank, args=(program, k, folder)) for k in range(count)]
    with ExitStack() as stack:
        for process in processes:
            process.start()
            stack.callback(process.kill)
        for process in processes:
            process.join(timeout=300)
            assert process.exitcode == 0
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(count)]
