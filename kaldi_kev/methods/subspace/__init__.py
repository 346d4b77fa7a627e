"""What the eigenspace methods share: supervectors, PCA and kernel PCA."""
