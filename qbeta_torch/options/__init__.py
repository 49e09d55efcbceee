"""The option interface and the built-in option sets."""
