"""The fitting methods behind the operators: each turns takes into edits."""
