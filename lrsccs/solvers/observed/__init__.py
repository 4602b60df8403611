"""Entries that are seen directly: tables, robust PCA and matrix completion."""
