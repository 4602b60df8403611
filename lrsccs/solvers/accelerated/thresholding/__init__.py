"""Frames with thousands of sparse entries."""
