"""How well each kind of damage is repaired, and whether sound data comes to harm."""
