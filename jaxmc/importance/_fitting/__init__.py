"""How a proposal is fitted."""
