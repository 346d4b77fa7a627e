"""What runs in a step's jobs, between Kaldi's programs."""
