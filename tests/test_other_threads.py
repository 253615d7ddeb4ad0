"""Calls beside another thread of the user's, which shares torch's generator and its compiler."""

import gc
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
import torch
from torch import nn

import torchqmcsde as tq
from tests.helpers import f64, square
from torchqmcsde._support.generators import forked


@pytest.fixture
def other():
    """Runs a function on a second thread, which stays alive."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield pool


def draw():
    return torch.rand((), dtype=torch.float64).item()


def trained(drift, **options):
    x0 = f64([1.0, 0.5], requires_grad=True)
    estimator = tq.EulerMaruyama(tq.SDE(drift, 0.5), square, steps=4, samples=64, compile=False, **options)
    value = estimator(x0, 1.0, seed=0).value
    return [value.item(), *torch.autograd.grad(value, x0)[0].tolist()]


def attending(t, x):
    rows = x[..., None, None, :]
    return -nn.functional.scaled_dot_product_attention(rows, rows, rows)[..., 0, 0, :]


@pytest.mark.parametrize("plain", [lambda t, x: -x, attending], ids=["a formula", "attention"])
def test_the_other_threads_draws_are_those_of_its_seed(other, plain):
    drawn = []

    def drift(t, x):
        drawn.append(other.submit(draw).result())
        return plain(t, x)

    torch.manual_seed(0)
    trained(drift, chunk_size=256)
    torch.manual_seed(0)
    assert len(drawn) > 50 and drawn == [draw() for _ in drawn]


def test_a_pilot_with_dropout_repeats_none_of_the_other_threads_draws(other):
    drawn = []

    def payoff(x):
        drawn.append(other.submit(draw).result())
        return square(x)

    sde = tq.SDE(lambda t, x: -nn.functional.dropout(x, 0.1), 0.5, probe=False)
    tq.EulerMaruyama(sde, payoff, steps=2, check=False).tune(f64([1.0]), 1.0)
    assert len(set(drawn)) == len(drawn) > 3


@pytest.mark.parametrize("compiled", [False, True])
def test_dropout_repeats_its_masks_beside_an_idle_thread(other, compiled, monkeypatch):
    drift = lambda t, x: -nn.functional.dropout(x, 0.3)
    drift = torch.compile(drift, backend="eager", dynamic=True) if compiled else drift

    def run(**options):
        torch.manual_seed(0)
        return [*trained(drift, chunk_size=256, **options), draw()]

    beside = run()
    monkeypatch.setattr("_thread._count", lambda: 0)
    assert beside == run()


def test_batch_norm_while_another_thread_compiles(other):
    began, finished = Event(), Event()

    def backend(graph, inputs):
        began.set()
        finished.wait(60)
        return graph

    norm = nn.BatchNorm1d(2).double()
    estimator = tq.EulerMaruyama(tq.SDE(lambda t, x: -norm(x), 0.5), square, steps=2, samples=64, compile=False)
    compiling = other.submit(torch.compile(lambda x: x.sin() + 2, backend=backend), torch.ones(2))
    try:
        assert began.wait(60)
        estimator.tune(f64([1.0, 0.5]), 1.0)
    finally:
        finished.set()
    compiling.result()
    assert norm.num_batches_tracked == 0


def test_batch_norm_in_a_compiled_network(other):
    norm = nn.BatchNorm1d(2).double()
    network = torch.compile(nn.Sequential(norm), backend="eager", dynamic=True)
    sde = tq.SDE(lambda t, x: -network(x), 0.5)
    tq.EulerMaruyama(sde, square, steps=2, samples=64, compile=False).tune(f64([1.0, 0.5]), 1.0)
    assert norm.num_batches_tracked == 0


def test_two_threads_read_the_generator_during_garbage_collections():
    """torch alone would deadlock here."""

    def work(_):
        for _ in range(2000):
            cycle = [torch.ones(4)[1:]]
            cycle.append(cycle)
            with forked(torch.device("cpu")):
                del cycle
        return True

    before = gc.get_threshold()
    gc.set_threshold(3)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert all(pool.map(work, range(2)))
    finally:
        gc.set_threshold(*before)
