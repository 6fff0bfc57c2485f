"""Moments, stopping rules, quantiles, tails and the precision of floats."""
