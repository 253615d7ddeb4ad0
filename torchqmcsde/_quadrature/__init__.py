"""Integrates a sum of levels over a Gaussian vector. Knows point sets, and nothing of SDEs."""
