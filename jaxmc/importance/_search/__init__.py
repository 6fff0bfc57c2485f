"""Finds the peaks of a density by its gradient, for integrals and for the evidence."""
