import math

import pytest
import torch
from scipy import stats

import torchqmcsde as tq
from tests.helpers import f64, first, ou


def estimate(value, stderr, bias=None):
    return tq.Estimate(f64(value), f64(stderr), None if bias is None else f64(bias), "MSTG", 65536, 16, ())


def test_the_interval_is_students_widened_by_the_bias():
    low, high = estimate(1.0, 0.1, 0.03).interval(0.9)
    assert high - 1 == pytest.approx(0.1 * stats.t.ppf(0.95, 15) + 0.03)
    assert low + high == pytest.approx(2)
    with pytest.raises(ValueError, match="confidence is 95"):
        estimate(1.0, 0.1).interval(95)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((0.20563978123, 3.3e-6), "0.2056398 ± 3.3e-06 (MSTG, 65,536 paths)"),
        ((0.20563978123, 3.3e-6, 2e-3), "0.2056 ± 3.3e-06 (bias 2.0e-03, MSTG, 65,536 paths)"),
        ((123456.0, 2500.0), "1.235e+05 ± 2.5e+03 (MSTG, 65,536 paths)"),
        ((1.5, math.nan), "1.5 (MSTG, 65,536 paths)"),
        (([1.0, 2.0], [0.1, 0.01]), "[1.00 ± 1.0e-01, 2.000 ± 1.0e-02] (MSTG, 65,536 paths)"),
    ],
)
def test_it_prints_the_digits_that_the_error_supports(arguments, text):
    assert str(estimate(*arguments)) == text


def test_it_is_not_taken_for_a_tensor():
    with pytest.raises(AttributeError, match=r"estimate\.value\.backward"):
        estimate(1.0, 0.1).backward()
    with pytest.raises(AttributeError, match=r"no attribute 'colour'\.$"):
        _ = estimate(1.0, 0.1).colour


def test_float_needs_one_number():
    assert f"{estimate([1.25], [0.1]):.2f}" == "1.25"
    with pytest.raises(TypeError, match=r"shape \(2,\)"):
        float(estimate([1.0, 2.0], [0.1, 0.1]))


def test_the_level_table_adds_up():
    problem = tq.problems.sine_reversion()
    result = tq.MSTG(problem.sde, problem.payoff)(problem.x0, 1.0, seed=0)
    assert torch.allclose(sum(row.mean for row in result.levels), result.value)
    assert sum(row.paths for row in result.levels) == result.paths


@pytest.mark.parametrize("progress", [True, False, None])
def test_a_bar_shows_only_when_asked_for(progress, capsys):
    tq.EulerMaruyama(ou(), first, steps=2, samples=16, progress=progress)([1.0], 1.0)
    assert ("EulerMaruyama" in capsys.readouterr().err) == bool(progress)
