"""The demos, one a module: `NAME.py` defines `run(folder, options)` behind `streamflow demo NAME`."""
