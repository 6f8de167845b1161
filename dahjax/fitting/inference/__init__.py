"""How sure is a fit? Bootstrap refits, tests between fits, and fitted values for the checks."""
