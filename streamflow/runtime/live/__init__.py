"""Runs that an audio device paces: jobs in another process, blame, and the recording that a replay reads."""
