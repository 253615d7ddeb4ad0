"""Sampling, rewards and value functions for score-based generative models."""

from ._model import Model
from ._rewards import ExpectedReward, ValueFunction
from ._schedules import EDM, VE, VP, DiscreteVP, Flow

__all__ = ["EDM", "VE", "VP", "DiscreteVP", "ExpectedReward", "Flow", "Model", "ValueFunction"]
