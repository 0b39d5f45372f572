"""Networks trained on simulations, which give a posterior for one gridded field.

The method is that of Bülte, Leimenstoll and Schienle (2026). `energy` has its loss.
"""
