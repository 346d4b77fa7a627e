"""Kaldi's file formats, its extended file names, and its folders."""
