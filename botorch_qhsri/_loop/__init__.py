"""The loop behind every front end: data, model, portfolio, next rows."""
