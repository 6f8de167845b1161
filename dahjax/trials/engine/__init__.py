"""Simulated trials as growing histograms, in blocks shared among threads, devices and hosts."""
