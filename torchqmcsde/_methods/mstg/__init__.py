"""The multilevel stochastic time grid of Ouyang, Pan and He."""
