"""The rule for files: what the input held is kept, renewed, or named in a note.

A file is listed when it is read, and the result again once it is written. Both lists come from the bytes of the files
and not from the decoders, so a tag, chunk or segment that nothing here knows is missed like any other.
"""
