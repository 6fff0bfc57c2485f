"""The default method for up to some dozens of real coordinates: a proposal is fitted on the way."""
