"""Divide & Conquer and its comparators, as pure pytrees with an exact pmf."""
