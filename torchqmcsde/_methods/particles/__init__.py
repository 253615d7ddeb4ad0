"""Sequential quasi-Monte Carlo: sorted paths that are weighted and drawn anew as they go."""
