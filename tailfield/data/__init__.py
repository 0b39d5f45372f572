"""Reading, checking and writing observations; sites and distances."""
