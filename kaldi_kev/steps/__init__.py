"""The recipe scripts: options, stages and Kaldi's pipes. Their judgement is in `planning`."""
