"""Reading, comparing and rewriting jaxprs."""
