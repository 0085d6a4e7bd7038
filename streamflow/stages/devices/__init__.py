"""What `audio_in`, `audio_out` and `audio_duplex` share."""
