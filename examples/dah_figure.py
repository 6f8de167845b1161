"""The walkthrough's figure. From the project's folder: python examples/dah_figure.py"""

import dahjax as dj

pilot = dj.read_pilot("examples/simulated_pilot.csv")
control = dj.fit(pilot, window=90, min_stay=4).model()
treated = dj.calibrate(control, "extension.mu", median_difference=2).treated
figure = dj.plot_dah(pilot, {"Control model": control, "Treated model": treated}, min_stay=4)
figure.savefig("docs/images/dah.png", dpi=110, metadata={"Software": None})
