"""Tables as spreadsheets save them, and the names, numbers and dates in their cells."""
