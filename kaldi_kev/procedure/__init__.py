"""The centre: a speaker being adapted to a system, round by round, into one transform and one GMM."""
