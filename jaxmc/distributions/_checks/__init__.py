"""What the methods find out about a distribution before they rely on it."""
