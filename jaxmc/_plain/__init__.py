"""Plain Monte Carlo: the mean of a function over draws from a distribution."""
