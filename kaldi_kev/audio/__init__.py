"""From a corpus and a downloaded model to TextGrids, models and spaces."""
