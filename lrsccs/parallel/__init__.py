"""Where blocks of frames run."""
