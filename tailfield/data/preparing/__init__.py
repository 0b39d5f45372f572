"""Seasons, totals, block maxima, thinning and declustering, in bounded memory."""
