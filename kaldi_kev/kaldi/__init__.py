"""Kaldi's file formats, and nothing else."""
