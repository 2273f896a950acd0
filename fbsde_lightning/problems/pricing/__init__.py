"""European options on assets that are exponentials of Lévy processes."""
