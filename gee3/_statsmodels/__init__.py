"""The model and results classes, as subclasses of statsmodels' own.

marginaleffects accepts a results class only if its module's name contains "statsmodels".
"""

from gee3._statsmodels import saving

saving.register()
