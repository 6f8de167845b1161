"""How far can the size be trusted?"""
