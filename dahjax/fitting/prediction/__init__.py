"""What do the estimates say of a patient, a population or a treatment?"""
