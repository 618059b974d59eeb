"""What units report, checked and added to the fleet table."""
