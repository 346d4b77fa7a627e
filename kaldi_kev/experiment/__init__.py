"""What Kaldi's experiment, data and lang folders are, and whether they fit together."""
