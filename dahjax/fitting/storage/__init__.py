"""How is a fit kept? Versioned JSON, which holds no patient's outcome."""
