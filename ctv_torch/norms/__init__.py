"""The collaborative norms and the projections onto their dual balls."""
