"""A request, checked. Each of its rules is defined here once, for every front end."""
