"""Records what a function does to its tensors, and splits that into one path's scalars. Knows nothing of SDEs."""
