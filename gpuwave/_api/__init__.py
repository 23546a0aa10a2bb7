"""The public calls. They check their arguments and delegate."""
