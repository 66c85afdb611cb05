"""What slots add up to: ages, regret, misses and times."""
