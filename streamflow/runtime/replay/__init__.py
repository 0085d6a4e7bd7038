"""A recorded live run again, without its devices and to the same bits."""
