"""Frames with a few sparse entries."""
