"""The methods. Each is a start and a pure step on an explicit state: one file, and one line of `table`.

Trained networks depend on the unconverged iterates, so the start and the step sizes of a method that a layer can
unroll must never change.
"""
