"""Audio files and playlists."""
