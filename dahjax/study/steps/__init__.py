"""What does each step of a study need, and what does it find?"""
