"""Cluster trials: how alike the patients of a cluster are, and their blocks of trials for the engine."""
