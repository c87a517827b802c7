"""Compiled stand-ins for the hybrids' modules, for float32 inference on the CPU.

A clip of a few seconds is less work than the hundred operators that it would pass through. The
modules' own code says what is computed, and runs wherever a function here gives None: in training,
in scripts and exports, in other precisions and on other devices.
"""
