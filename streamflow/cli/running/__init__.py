"""Running a graph from the command line: signals, status, reloads, reports and `--each`."""
