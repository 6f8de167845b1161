"""Two-arm tests as statistics on histograms, and the analysis of a finished trial."""
