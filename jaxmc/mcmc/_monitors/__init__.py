"""The parts of the verdict on chains. `verdict.py` lists them."""
