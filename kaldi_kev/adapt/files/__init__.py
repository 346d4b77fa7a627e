"""The files that hold speakers: their labelled speech, statistics, models and spaces."""
