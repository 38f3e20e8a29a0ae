"""X in, clean float32 rows out. X passes once through `reading`, `survey`, `scaling` and
`reduction`, in that order; `rows`, `nearest` and `sampling` are their tools.
"""
