"""Features, graphs and search without Kaldi's programs, by Kaldi's own code in the wheels of the `host` extra."""
