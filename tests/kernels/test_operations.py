"""Each operation that a kernel has, against torch's."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import special
from torch.nn import functional

from torchqmcsde._graph.following import FOLLOWER
from torchqmcsde._kernels.compiler import Compiler, Load
from torchqmcsde._kernels.traced import NO_ROW, Mapped

DTYPES = [torch.float64, torch.float32]


def compiled(function, *arguments, batch=(), graphed=False):
    """`function` takes and gives `(paths, *batch, ...)`, as a user's does."""
    axes = 1 + len(batch)
    compiler = Compiler(True, torch.device("cpu"), batch, [function])

    def paths_last(tensor):
        return tensor.movedim(tuple(range(axes)), tuple(range(-axes, 0)))

    def paths_first(tensor):
        return tensor.movedim(tuple(range(-axes, 0)), tuple(range(axes)))

    def step(_, *tensors):
        inputs = [paths_first(each) for each in tensors]
        recorder = FOLLOWER.get()
        return paths_last(recorder.call("function", function, inputs) if recorder else function(*inputs))

    with torch.set_grad_enabled(graphed):
        result = Mapped("function", step, compiler)(Load(1, 1), NO_ROW, *map(paths_last, arguments))
    assert compiler.account() == "The paths were compiled."
    return paths_first(result)


def whole_range(dtype):
    """Every magnitude, the usual range closely, the neighbours of 1, and the special values."""
    limits = torch.finfo(dtype)
    sizes = torch.linspace(math.log(limits.tiny * limits.eps), math.log(limits.max) - 1e-3, 1500).double().exp()
    near_one = torch.logspace(math.log10(limits.eps), -1, 100, dtype=torch.float64)
    usual = [
        torch.arange(0, 40, 0.25),
        torch.linspace(0, 1, 701),
        torch.linspace(1, 30, 901),
        torch.linspace(30, 760, 800),
    ]
    values = torch.cat([*usual, sizes, 1 - near_one, 1 + near_one, torch.tensor([math.inf, math.nan])]).to(dtype)
    return torch.cat([values, -values])


def assert_close(found, wanted, ulps=8, floor=0.0):
    """`floor` is the size below which the error is absolute."""
    assert found.dtype == wanted.dtype
    if not wanted.is_floating_point():
        assert torch.equal(found, wanted)
        return
    limits = torch.finfo(wanted.dtype)
    slack = ulps * limits.eps
    torch.testing.assert_close(found, wanted, rtol=slack, atol=slack * max(floor, limits.tiny), equal_nan=True)


NAMES = """abs neg sign sgn reciprocal sqrt rsqrt square exp exp2 expm1 log log2 log10 log1p asin acos atan sinh cosh
tanh asinh acosh atanh erf erfc erfinv sigmoid relu floor ceil trunc round frac nan_to_num isnan isinf isfinite
signbit logical_not"""
UNARY = {name: getattr(torch, name) for name in NAMES.split()}
UNARY |= {name: getattr(special, name) for name in ("ndtri", "entr")}
UNARY |= {name: getattr(functional, name) for name in ("softplus", "elu", "selu", "celu", "leaky_relu", "hardtanh")}
UNARY |= {name: getattr(functional, name) for name in ("silu", "logsigmoid", "relu6", "softsign")}
UNARY |= {f"power {n}": lambda x, n=n: x**n for n in (0, 1, 2, 3, 5, -1, -2, 0.5, -0.5, 0.6, 1.5, -2.3, 17)}
UNARY |= {"2 to the": lambda x: 2**x, "clamp": lambda x: x.clamp(-1, 2), "float32": lambda x: x.float()}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", UNARY)
def test_a_function_over_its_whole_range(name, dtype):
    x = whole_range(dtype)
    found, wanted = compiled(UNARY[name], x), UNARY[name](x)
    if name in ("sinh", "cosh", "silu", "sigmoid"):  # torch's exponential overflows a little early
        early = (x.abs() - math.log(torch.finfo(dtype).max)).abs() < 1
        found, wanted = found[~early], wanted[~early]
    assert_close(found, wanted)


# These are ill-conditioned somewhere, so torch's own result has only that many bits there.
LOOSE = {
    "erfcx": (special.erfcx, 800, 0),
    "log_ndtr": (special.log_ndtr, 1500, 0),
    "ndtr": (special.ndtr, 4, 1),
    "logit": (torch.logit, 4, 1),
    "mish": (functional.mish, 8, 1e-30),
    "lgamma": (lambda x: (x + 1e-30).lgamma(), 16, 10),
    "digamma": (lambda x: x.abs().digamma(), 16, 1),
    "i0e": (special.i0e, 16, 0),
    "i1e": (special.i1e, 16, 1e-30),
    "gammainc": (lambda x: special.gammainc(torch.tensor(2.5), x.clamp(max=1e6)), 1e3, 1e-30),
    "gelu": (lambda x: functional.gelu(x.clamp(-1e6, 1e6)), 8, 4),
    "gelu by tanh": (lambda x: functional.gelu(x.clamp(-1e6, 1e6), approximate="tanh"), 8, 4),
    "round to cents": (lambda x: x.clamp(-1e6, 1e6).round(decimals=2), 1, 0),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", LOOSE)
def test_a_special_function_over_its_whole_range(name, dtype):
    (function, ulps, floor), x = LOOSE[name], whole_range(dtype)
    x = x[(x.abs() < 1e18) | ~x.isfinite()]  # beyond, torch's squares overflow in float32
    assert_close(compiled(function, x), function(x), ulps, floor)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", [torch.sin, torch.cos, torch.tan])
def test_angles(function, dtype):
    x = torch.cat([whole_range(dtype), torch.arange(2000, dtype=dtype) * (math.pi / 2)])
    x = x[(x.abs() < 1e13) | ~x.isfinite()]
    assert_close(compiled(function, x), function(x))


PAIRS = """add sub mul div pow atan2 hypot maximum minimum fmax fmin copysign logaddexp xlogy heaviside fmod remainder
floor_divide eq ne lt le gt ge logical_and logical_or logical_xor"""
BINARY = {name: getattr(torch, name) for name in PAIRS.split()}
BINARY |= {"where": lambda a, b: torch.where(a > b, a, 2 * b), "clamp": lambda a, b: a.clamp(min=b)}
BINARY |= {"lerp": lambda a, b: a.lerp(b, 0.25), "truncated": lambda a, b: a.div(b, rounding_mode="trunc")}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_two_numbers(name, dtype):
    values = torch.tensor([0, 1e-12, 0.1, 0.5, 0.97, 1, 2, 3, 7.3, 30, 1e4, 1e12, math.inf, math.nan], dtype=dtype)
    a, b = torch.cartesian_prod(*[torch.cat([values, -values])] * 2).T
    assert_close(compiled(BINARY[name], a, b), BINARY[name](a, b), floor=name == "logaddexp")


KNOTS, WEIGHTS = torch.linspace(-2, 2, 41).double(), torch.arange(16.0).double().view(4, 4).cos()
SURFACE = torch.arange(41.0 * 41).double().view(41, 41).sin()


def interpolated(x):
    knots = KNOTS.to(x)
    cell = (torch.searchsorted(knots, x.contiguous()) - 1).clamp(0, 39)
    return torch.lerp(knots.sin()[cell], knots.sin()[cell + 1], (x - knots[cell]) / (knots[cell + 1] - knots[cell]))


def masked_writes(x):
    y, high = x.clone(), x > 0.3
    y[high] = x[high].sqrt() + 1
    y[x < -1] = 0
    y[x[..., 0] > 0, 1] = 7
    y[x[..., 1] > 0] *= 2
    return y


def filled(x):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[..., 0] = x[..., 1]
    out[..., 2:] -= x[..., :2]
    return (out + 1).exp_()


def by_place(x):
    flat = x.reshape(-1, 4)
    return flat[torch.arange(len(flat)), flat.argmax(-1)].view(x.shape[:-1])


def matrices(x):
    return x[..., None] * x[..., None, :] + torch.eye(4, dtype=x.dtype)


def gradient(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        energy = (x.norm(dim=-1) - 1) ** 2 + x[..., 0].tanh() * x[..., 1:].sigmoid().sum(-1) + x.relu().amax(-1)
        return torch.autograd.grad(energy.sum(), x)[0]


NETWORK = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.LayerNorm(6), torch.nn.Tanh(), torch.nn.Linear(6, 2))
REDUCED = (
    "sum mean prod amax amin argmax argmin logsumexp var std nansum cumsum cumprod logcumsumexp softmax log_softmax"
)
ON_STATES = {name: lambda x, name=name: getattr(x, name)(-1) for name in REDUCED.split()}
ON_STATES |= {
    f"{name} {part}": lambda x, name=name, part=part: getattr(x, name)(-1)[part]
    for name in ("max", "min", "sort", "median", "cummax", "cummin")
    for part in (0, 1)
}
ON_STATES |= {f"norm {p}": lambda x, p=p: x.norm(p, dim=-1) for p in (1, 2, 3, math.inf)}
ON_STATES |= {each.__name__: each for each in (interpolated, masked_writes, filled, by_place, gradient)}
ON_STATES |= {
    "any and all": lambda x: (x > 1).any(-1) ^ (x > -1).all(-1),
    "top two": lambda x: x.topk(2).values - x.kthvalue(2, keepdim=True).values,
    "moves": lambda x: torch.cat([x.flip(-1), x.roll(1, -1), x[..., [2, 0]], x.diff(), x.repeat_interleave(2, -1)], -1),
    "padding": lambda x: functional.pad(x, (1, 2), value=0.5) * functional.pad(x, (2, 1)),
    "stacked constants": lambda x: 3 * torch.stack([torch.ones_like(x[..., 0]), x[..., 1]], -1) + 1,
    "diagonals": lambda x: (x.diag_embed() + matrices(x).tril()).exp(),
    "products": lambda x: x @ WEIGHTS.to(x) + (matrices(x) @ x[..., None])[..., 0] + (x @ WEIGHTS[0].to(x))[..., None],
    "einsum": lambda x: torch.einsum("...i,ij,...j->...", x, WEIGHTS.to(x), x),
    "cross": lambda x: torch.linalg.cross(x[..., :3], x[..., 1:]),
    "network": lambda x: NETWORK(x.float()),
    "cholesky": lambda x: torch.linalg.cholesky_ex(matrices(x))[0],
    "solve": lambda x: torch.linalg.solve_ex(matrices(x).flip(-1), x[..., None])[0],
    "triangular solve": lambda x: torch.linalg.solve_triangular(matrices(x), x[..., None], upper=False),
    "bucketize": lambda x: torch.bucketize(x.contiguous(), KNOTS[::8].to(x).contiguous(), right=True),
    "a surface": lambda x: SURFACE.to(x)[(x[..., 0].abs() * 5).long() % 41, (x[..., 1] * 5).long().clamp(-41, 40)],
    "rows of a table": lambda x: WEIGHTS.to(x)[x.argmin(-1)] + WEIGHTS.to(x).T[:, x.argmax(-1)].movedim(0, -1),
    "gather": lambda x: x.gather(-1, x.argsort(-1)[..., 1:3]),
    "scatter": lambda x: x.scatter(-1, x.argmax(-1, keepdim=True), 0.0),
    "integers": lambda x: ((x * 9).long() // 4 + (x * 9).int() % 3) ** 2 + (x > 0) + (x.long() << 2 | 1),
    "a distribution": lambda x: torch.distributions.Normal(x[..., :1], 2.0).cdf(x),
}


@pytest.mark.parametrize(("dtype", "batch"), [(torch.float64, ()), (torch.float32, ()), (torch.float64, (3, 2))])
@pytest.mark.parametrize("name", ON_STATES)
def test_an_operation_on_states(name, dtype, batch):
    x = torch.randn(101, *batch, 4, dtype=dtype, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        assert_close(compiled(ON_STATES[name], x, batch=batch), ON_STATES[name](x), 64, floor=1)


@pytest.mark.parametrize("name", ["amax", "argmin", "max 0", "min 1", "sort 0", "median 0", "logsumexp", "bucketize"])
def test_nan_and_infinities_pass_through_reductions_as_in_torch(name):
    x = torch.cartesian_prod(*[torch.tensor([1.0, -2.0, math.inf, -math.inf, math.nan]).double()] * 4)
    assert_close(compiled(ON_STATES[name], x), ON_STATES[name](x))


@given(batch=st.sampled_from([(1,), (2,), (5,), (2, 3)]), paths=st.integers(1, 40), seed=st.integers(0, 99))
def test_each_batch_item_has_its_own_parameters_and_tables(batch, paths, seed):
    generator = torch.Generator().manual_seed(seed)
    x, rates, tables, turns = (
        torch.randn(*shape, dtype=torch.float64, generator=generator)
        for shape in ((paths, *batch, 2), (*batch, 1), (*batch, 8), (*batch, 2, 2))
    )

    def function(x):
        looked_up = tables.expand(len(x), *tables.shape).gather(-1, (4 * x.sigmoid()).long())
        return rates * x + looked_up + (turns @ x[..., None])[..., 0]

    assert_close(compiled(function, x, batch=batch), function(x), floor=1)
