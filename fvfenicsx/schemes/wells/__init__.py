"""Wells in a flow: the known potential near a thin one, and the rates that give one head."""
