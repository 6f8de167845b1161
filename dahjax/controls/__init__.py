"""What is the control arm, with no fit of a pilot?"""
