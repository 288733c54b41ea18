"""From frames, formulas and arrays to the engine's `Design`. All checks of input are here."""
