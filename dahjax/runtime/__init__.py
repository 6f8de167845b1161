"""How does it compile, cache, share work, write and print? No statistics."""
