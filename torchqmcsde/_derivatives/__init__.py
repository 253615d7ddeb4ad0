"""Readouts that turn the paths of any method into derivatives, and the stopping rule for them."""
