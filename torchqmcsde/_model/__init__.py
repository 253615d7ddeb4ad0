"""What the user writes down: the equation, its bounds and jumps, and the payoffs."""
