"""The commands: each parses, calls one workflow and prints. Heavy imports wait for the call."""
