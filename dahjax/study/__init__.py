"""What does the study file say, and which steps follow?"""
