"""The `kaldi-kev` program: one module a command."""
