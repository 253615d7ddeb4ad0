"""The public calls and modules. Each takes a problem through the five jobs."""
