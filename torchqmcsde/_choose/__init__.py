"""The second job: a method for the problem, with its coordinates, scheme and grids."""
