"""Estimates and verdicts."""
