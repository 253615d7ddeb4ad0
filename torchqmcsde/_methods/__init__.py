"""The estimators. Each turns a model into levels for the integrator."""
