"""Stepping a kernel, and what a run keeps."""
