"""Where signals and models enter and leave a graph: arrays, files, tables, generators, devices and topics."""
