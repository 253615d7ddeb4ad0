"""Runs a function of the paths as vector code for the CPU, or eagerly where it must. Knows nothing of SDEs."""
