"""What a fitted proposal is."""
