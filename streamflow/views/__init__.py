"""Pictures of runs and models: the report and the live monitor."""
