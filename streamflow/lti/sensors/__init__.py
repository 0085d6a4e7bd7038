"""Models of slow, short and imperfect records: offsets, missing values, columns of any scale."""
