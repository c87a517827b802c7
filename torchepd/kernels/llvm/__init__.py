"""A small language for kernels, and its compiler.

Numba would add most of a second to a process's first call, and cannot spell out vectors.
"""
