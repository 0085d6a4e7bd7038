"""Runs that an audio device paces: jobs in another process, blame, recording and replay."""
