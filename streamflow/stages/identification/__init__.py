"""Learning a channel as signals flow: the nodes `tib_identifier` and `sensor_identifier`, and their parts."""
