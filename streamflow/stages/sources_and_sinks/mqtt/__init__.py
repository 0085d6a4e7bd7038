"""The nodes `mqtt_in` and `mqtt_out`, and their parts."""
