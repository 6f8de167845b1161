"""How many days was each patient at home? From admissions and discharges to a pilot."""
