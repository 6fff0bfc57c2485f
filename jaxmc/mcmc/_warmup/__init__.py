"""What the warm-up learns, and when."""
