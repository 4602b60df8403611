"""AltGDmin with preconditioned steps and a rank of its own choosing. Start at `loop.py`."""
