"""The parts of `tib_identifier`: adaptive filters, the gate that holds them, and the refresh of their structure."""
