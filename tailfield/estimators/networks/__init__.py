"""Networks trained on simulations, which give a posterior for one gridded field."""
