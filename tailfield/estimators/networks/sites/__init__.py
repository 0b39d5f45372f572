"""One network for any layout of sites, number of rows and pattern of gaps.

A data set is reduced to its pairs' `tables` of binned ranks, pooled by distance. Three pair
likelihoods are fitted to those (`anchors`). The network reads the fits and their residuals
(`summary`), and learns from simulations where the truth lies around them.
"""
