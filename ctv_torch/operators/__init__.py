"""Linear maps with an adjoint and a bound on their norm. None is public yet."""

__all__: list[str] = []
