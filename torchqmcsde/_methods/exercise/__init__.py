"""Early exercise: a rule from fitted values, and the gap from it to the best rule."""
