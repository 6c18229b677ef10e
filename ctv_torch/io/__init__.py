"""PNG and JPEG files, for the commands. Nothing here is public yet."""

__all__: list[str] = []
