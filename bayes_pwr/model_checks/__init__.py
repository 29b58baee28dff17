"""How far an estimate leans on its working models, and on the approximate steps in drawing from them."""
