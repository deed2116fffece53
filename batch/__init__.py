"""The command line: files in and out, and the workers that process them."""
