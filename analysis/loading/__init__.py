"""Reading result folders, and telling which results belong together."""
