"""Pieces of study files. All use one window and one number of trials, so they share compiled programs."""

from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
ENDPOINT = "[endpoint]\nwindow = 90\nmin_stay = 4"
PILOT = f"[data]\nfile = '{EXAMPLES / 'simulated_pilot.csv'}'\nsimulated = true"
PARAMETERS = """[control]
p_death = 0.01
extension = { family = "PIG", mu = 7, sigma = 3.5 }
care = { family = "ZABB", mu = 0.12, sigma = 0.15, p_zero = 0.763 }"""
EFFECT = "[effect]\nmedian_difference = 2"
TRIAL = "[trial]\ntrials = 2000\nseed = 1"
NO_SENSITIVITY = "[sensitivity]\nenabled = false"
NO_EXTRAS = f"[checks]\nenabled = false\n[uncertainty]\nenabled = false\n{NO_SENSITIVITY}"


def write_study(folder, *sections):
    path = folder / "study.toml"
    path.write_text("\n".join(sections) + "\n", "utf-8")
    return path
