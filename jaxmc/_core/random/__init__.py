"""Keys and their generator."""
