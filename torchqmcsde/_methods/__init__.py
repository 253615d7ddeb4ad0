"""The levels of each method: time stepping, and MSTG."""
