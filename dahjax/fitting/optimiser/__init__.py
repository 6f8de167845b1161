"""Where is one regression's maximum? Its likelihood, its scaling, and Newton's method through optax."""
