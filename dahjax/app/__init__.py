"""The page in the browser: it asks for a study, runs its steps and shows them. No statistics."""
