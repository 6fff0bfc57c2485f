"""One protocol for the library's distributions and foreign ones."""
