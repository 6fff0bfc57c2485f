"""Measures whether error bars cover and whether verdicts are right, over many seeds."""
