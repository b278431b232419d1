"""The one door through which users' data come in."""
