"""A loss for each kind of response. Every solver, test and sampler takes its likelihood from here.

`base.py` has the interface and the IRLS working model, `glm.py` the losses that are a sum over
rows, and `cox.py` the partial likelihood. `Response.loss` binds one to a fit's y.
"""
