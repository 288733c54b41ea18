"""The model and results classes, as subclasses of statsmodels' own.

marginaleffects accepts a results class only if its module's name contains "statsmodels".
"""
