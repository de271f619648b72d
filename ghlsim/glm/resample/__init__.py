"""The bootstrap's draws and refits."""
