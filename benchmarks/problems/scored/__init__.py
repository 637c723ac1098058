"""The scoreboard's problems. They are NumPy functions, and everything is minimised."""
