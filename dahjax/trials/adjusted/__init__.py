"""Trials whose patients have covariates: adjusted analyses, and whole trials for a test of the user's."""
