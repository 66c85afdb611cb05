"""Lets a killed channel broker go on with its run."""
