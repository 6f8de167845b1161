"""Matplotlib figures that need no pyplot and no display."""
