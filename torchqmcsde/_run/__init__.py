"""The fourth job: rounds of points until a stopping rule is content. Knows nothing of SDEs."""
