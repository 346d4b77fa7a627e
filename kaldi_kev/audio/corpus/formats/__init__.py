"""The files of a corpus: audio, plain text, Praat's TextGrids and lhotse's manifests."""
