"""One workflow a command: check, compute, write, track."""
