"""What every method is built from: results, moments, gradient rules, keys and pytrees."""
