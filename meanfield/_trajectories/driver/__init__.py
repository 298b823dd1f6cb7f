"""A run from its start to its end.

`failures` grows the cut-off or explains an error, around `solve`, which is one compiled loop or a
series of `stretches`. Either begins a `run`, lets it `advance` segment by segment under the
`controller`, with a `review` after each, and reports the `solution`.
"""
