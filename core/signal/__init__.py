"""Samples as signals: continuous rotations, noise, glitches and smoothing."""
