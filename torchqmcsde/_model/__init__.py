"""The equation, the payoffs, and the checked form of a call's inputs. Knows only torch and NumPy."""
