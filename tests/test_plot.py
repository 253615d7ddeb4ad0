import matplotlib
import pytest

import torchqmcsde as tq

matplotlib.use("Agg")
PROBLEM = tq.problems.paper_1d()


def run(samples, **options):
    return tq.MSTG(PROBLEM.sde, PROBLEM.payoff, samples=samples, **options)(PROBLEM.x0, 1.0, seed=0)


def test_convergence_draws_errors_in_the_order_of_work():
    large, small = run(1024), run(64)
    (line,) = tq.plot.convergence([large, small]).lines
    assert list(line.get_xdata()) == [small.paths, large.paths] and line.get_label() == "MSTG"
    assert line.get_ydata()[1] == pytest.approx((large.stderr + large.bias).item())
    lines = tq.plot.convergence({"a": [small], "b": [large]}, reference=PROBLEM.reference).lines
    assert lines[1].get_ydata()[0] == pytest.approx(abs(float(large) - PROBLEM.reference))


def test_levels_draws_each_level():
    estimate = run(256)
    means, errors = tq.plot.levels(estimate).lines
    assert list(means.get_ydata()) == [abs(row.mean.item()) for row in estimate.levels]
    assert list(errors.get_ydata()) == [row.stderr.item() for row in estimate.levels]


def test_bad_input():
    with pytest.raises(ValueError, match="replicates=1"):
        tq.plot.convergence([run(64, replicates=1)])
    with pytest.raises(TypeError, match="expected an Estimate"):
        tq.plot.levels(0.3)


def test_distribution_draws_a_density_and_its_quantiles():
    sde = tq.SDE(lambda t, x: 0, 1.0)
    quantiles = tq.quantile(sde, lambda x: x[..., 0], 0.0, 1.0, [0.1, 0.9], atol=0.01, seed=0)
    density, *marks = tq.plot.distribution(tq.sample(sde, 0.0, 1.0, steps=1, paths=4096), quantiles=quantiles).patches
    assert density.get_xy()[:, 1].max() == pytest.approx(0.399, abs=0.02)
    assert [mark.get_x() for mark in marks] == pytest.approx([-1.2816, 1.2816], abs=0.03)
