"""A nonlinear change of variables that the warm-up learns, for funnels."""
