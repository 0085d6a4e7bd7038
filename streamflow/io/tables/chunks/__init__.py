"""Reading a file's ordinary rows many at a time. Any other row is left to the code that reads one row."""
