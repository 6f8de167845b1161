"""What is the power of this design? The public calls, which give a `design/` to the `engine/`."""
