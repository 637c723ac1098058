"""A problem as a study states it, in tables and text. A journal keeps it in the same form."""
