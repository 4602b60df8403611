"""The algorithms. Private: they know operators only through the base class."""
