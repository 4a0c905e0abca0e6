"""Nuclear norms of Hankel matrices: N2SID, denoising and completion, on one ADMM loop."""
