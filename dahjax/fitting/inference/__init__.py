"""How sure is a fit? Bootstrap refits, and tests between fits."""
