"""The same jobs without dahjax, to time it and to check it against."""
