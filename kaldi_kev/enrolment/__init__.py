"""From recordings and a downloaded model to adapted models, spaces and TextGrids, with no Kaldi programs."""
