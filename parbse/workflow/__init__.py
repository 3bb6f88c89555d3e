"""The stages of a calculation, the store that keeps them, and the commands. There is no physics here."""
