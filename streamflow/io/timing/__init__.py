"""The times and stream names of rows, for tables and topics alike."""
