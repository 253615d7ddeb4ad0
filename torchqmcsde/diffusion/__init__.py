"""Sampling, rewards and value functions for score-based generative models."""

from ._model import Model
from ._rewards import ExpectedReward, ValueFunction
from ._schedules import VE, VP, DiscreteVP

__all__ = ["VE", "VP", "DiscreteVP", "ExpectedReward", "Model", "ValueFunction"]
