"""The part of a mean's variance that lies where few draws fall, or none."""
