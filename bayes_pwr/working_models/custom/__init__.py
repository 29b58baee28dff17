"""A user's own working model of one layer.

They write it twice: in PyMC, to be sampled, and in NumPy, to predict. All else follows from those two, and
`rehearsal.py` checks that they agree.
"""
