"""Eigencentroids plus delta trees (Kuhn et al., 2001), trained as a model that Kaldi decodes."""
