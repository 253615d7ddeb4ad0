"""Sums a level over a block of points, in chunks, on threads and ranks. Knows nothing of SDEs."""
