"""A small language for kernels, and its compiler."""
