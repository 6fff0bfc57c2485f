"""Distributions given by a function."""
