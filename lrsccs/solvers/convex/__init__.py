"""Convex L+S (Lin and Fessler, 2019)."""
