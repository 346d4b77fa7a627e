"""What the regression methods, MLLR and KRR, share."""
