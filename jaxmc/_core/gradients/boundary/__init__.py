"""The part of a derivative that lies on the surfaces where a function steps or bends."""
