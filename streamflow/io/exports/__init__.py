"""Models and filters in other tools' files. A module is a format, whose writer returns figures for the summary."""
