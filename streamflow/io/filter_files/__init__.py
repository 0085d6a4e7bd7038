"""Filters in the files of other players and equalisers. Each writer returns figures for the summary."""
