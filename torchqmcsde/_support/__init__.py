"""Checks of arguments, error messages, warnings and side effects. Knows only torch and NumPy."""
