"""Background and moving objects in the footage of a camera that stays in place."""
