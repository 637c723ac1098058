"""Campaigns stated by name, in a study file. Storing results imports no torch."""
