"""Sizes, devices and memory."""
