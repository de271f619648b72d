"""What any folder may use: files, text, fonts, progress and the process itself."""
