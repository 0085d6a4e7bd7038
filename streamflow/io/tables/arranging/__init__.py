"""From the rows of a table to the frames of a signal: series told apart, put in order, joined and put on a grid."""
