"""Checks answers and speeds on whatever device JAX finds: `python -m benchmarks.checklist`."""
