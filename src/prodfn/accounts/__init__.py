"""From nominal accounts in levels to a panel in logs."""
