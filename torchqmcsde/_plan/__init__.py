"""The third job: a pilot measures a method's levels, and gives a `Plan`. Knows nothing of SDEs."""
