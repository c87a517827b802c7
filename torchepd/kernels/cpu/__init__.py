"""Kernels for the CPU. Each takes the arguments of the plain function that it is named after."""
