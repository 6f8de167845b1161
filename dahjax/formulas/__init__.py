"""Which columns does a formula mean? R-style formulas, parsed and never evaluated as code."""
