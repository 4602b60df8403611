"""Read and write the files that people have."""
