"""What the nodes `mqtt_in` and `mqtt_out` are made of."""
