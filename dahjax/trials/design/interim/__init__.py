"""When does a trial look at its data, and what does it then do?"""
