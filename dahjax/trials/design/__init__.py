"""What does the protocol say? A design, and one small class for each of its options."""
