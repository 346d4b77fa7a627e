"""Features, graphs and search without Kaldi's programs, by Kaldi's own code from wheels."""
