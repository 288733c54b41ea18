"""The three estimating equations, their solver and their sandwiches: arrays in, a record out.

Shapes: a vector over rows is ``(rows,)`` and a design is ``(columns, rows)``, so that the two
broadcast and each column is contiguous.
"""
