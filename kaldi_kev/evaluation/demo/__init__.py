"""The synthesiser and the toy digit recogniser behind `kaldi-kev demo`."""
