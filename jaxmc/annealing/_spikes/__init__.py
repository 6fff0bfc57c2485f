"""Adds to a population the spikes that tempering passed over.

A spike gains its mass only at the last powers, when no particle is near it any more. Climbers find
it, and a law with independent axes draws from it, in any number of dimensions.
"""
