"""The subcommands, one a module: `NAME.py` defines the function `command` behind `streamflow NAME`."""
