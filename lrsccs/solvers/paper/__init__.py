"""Algorithms 1 and 2 of Babu and Vaswani."""
