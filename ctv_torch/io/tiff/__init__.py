"""TIFF, through tifffile. Pixels move segment by segment, so that a file needn't fit in memory."""
