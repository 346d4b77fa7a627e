"""Kaldi's folders: an experiment folder with its feature pipeline, a data folder and a lang folder."""
