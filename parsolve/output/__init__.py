"""Result files and pictures. Rank 0 writes them, and never holds more than one rank's share at a time."""
