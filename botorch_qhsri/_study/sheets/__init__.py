"""Tables in files, as spreadsheets save and open them. They know nothing of campaigns."""
