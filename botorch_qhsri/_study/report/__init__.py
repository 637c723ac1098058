"""What we say about a campaign: in a terminal, as a sheet, and as a web page."""
