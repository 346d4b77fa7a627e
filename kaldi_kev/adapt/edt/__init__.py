"""Eigencentroids plus delta trees (EDT), trained as a model that Kaldi decodes.

Kuhn, Perronnin, Nguyen, Junqua and Rigazio (2001), "Very Fast Adaptation with a Compact Context-Dependent Eigenvoice
Model". It numbers no equations, so we cite its sections and figures.
"""
