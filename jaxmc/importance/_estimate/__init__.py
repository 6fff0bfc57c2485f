"""From weighted draws to an `Estimate`."""
