"""X in, clean float32 rows out. X passes once through `reading`, `scaling` and
`reduction`, in that order; `rows`, `nearest` and `sampling` are their tools.
"""
