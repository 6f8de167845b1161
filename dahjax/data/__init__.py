"""What do these files say? Pilots and episodes become checked tables, with no JAX."""
