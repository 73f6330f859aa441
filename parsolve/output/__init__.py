"""Result files, checkpoints and pictures. Each rank writes its own share of a field, and none holds it whole."""
