"""A frailty that a subject's times and count share: the joint frailty model.

A subject's frailty W is gamma distributed, with mean 1 and variance φ. It multiplies the rate of the count, and W to a
power multiplies the hazard of each time. With every power at 0, these are the layers' own models. See Liu, Wolfe and
Huang (2004), Biometrics 60, 747-756.

The layer whose power is 1 is the *anchor*. It is the count, or without one the last of the times.
"""
