"""Day-count families on `0..limit`, and the wrappers that change their chance of zero."""
