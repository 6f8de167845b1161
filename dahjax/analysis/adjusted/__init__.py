"""What a test says of one trial once it is adjusted for baseline covariates."""
