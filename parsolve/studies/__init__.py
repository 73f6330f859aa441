"""Studies that solve one system many ways."""
