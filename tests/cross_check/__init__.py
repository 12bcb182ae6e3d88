"""Models as researchers write them, against a solver that shares nothing with the package."""
