"""Long simulations of how often dahjax is right."""
