"""Noise, special functions and searches."""
