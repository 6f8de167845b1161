"""Which families and terms does the pilot support?"""
