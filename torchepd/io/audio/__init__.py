"""Decoding audio and video: samples, clocks and damaged containers."""
