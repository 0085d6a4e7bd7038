"""The work that `watch` does for each reading. `rows.watch_rows` calls the rest."""
