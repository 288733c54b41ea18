"""The Gaussian copula: responses with given margins, as functions of correlated normal variables z.

margins : each row's distribution, as an increasing function of its z.
latent : the correlation delta that two z need, so that their responses have Pearson's rho.
listed, nested : ways to draw z with those correlations. `blocks` chooses among them.
"""
