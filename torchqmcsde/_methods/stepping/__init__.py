"""Time stepping: grids, Brownian constructions, schemes, and the one time loop."""
