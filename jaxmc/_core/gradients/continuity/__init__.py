"""Where a function may jump or bend."""
