"""What the household sees and chooses, whether on its page, in Home Assistant or on the command line."""
