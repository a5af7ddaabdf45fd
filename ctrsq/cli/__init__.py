"""The command line: the only code that knows Hydra. It turns a config into objects."""
