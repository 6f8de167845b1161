"""Checks of a fit against its pilot, and the comparison of models."""
