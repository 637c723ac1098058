"""Measurements other than a search's quality: speed, scale, noise, campaigns and adapters."""
