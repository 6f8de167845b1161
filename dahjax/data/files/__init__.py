"""Which grid of cells does this file hold? One reader for each family of formats."""
