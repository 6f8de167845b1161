"""Sample sizes for trials of days alive and at home."""
