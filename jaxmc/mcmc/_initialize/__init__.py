"""From the user's `init` to the first state."""
