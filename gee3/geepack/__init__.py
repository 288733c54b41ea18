"""The interface of the R package geepack, on gee3's engine.

The functions take geepack's arguments and defaults, with underscores for dots, and give its
estimates and its standard errors for the mean. The fits are ordinary ``GEE3Results``.
"""

from gee3.geepack._comparing import QIC, anova, compCoef
from gee3.geepack._fitting import geeglm, geese, ordgee
from gee3.geepack._zcor import fixed2Zcor, genZcor

__all__ = ["QIC", "anova", "compCoef", "fixed2Zcor", "geeglm", "geese", "genZcor", "ordgee"]
