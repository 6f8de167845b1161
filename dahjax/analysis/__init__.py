"""What does a test say of one trial's patients? Statistics on histograms, and the finished trial."""
