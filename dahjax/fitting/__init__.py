"""Which parameters fit the pilot? `fit.py` is the way in, and `fitted_model.py` is what it returns."""
