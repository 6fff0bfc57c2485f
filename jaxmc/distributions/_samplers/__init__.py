"""Ways to draw, and to differentiate draws."""
