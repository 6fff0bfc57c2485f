"""What a run keeps track of, to tell whether its chains mix."""
