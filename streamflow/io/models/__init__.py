"""The files of models, responses, systems and curves."""
