"""Derivatives of a result, on top of any method: of the iterations that ran, or of the minimiser."""
