"""What every layer needs: the GMM as arrays, statistics, options, errors, workers and scratch storage."""
