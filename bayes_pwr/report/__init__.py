"""Tables, plots and the HTML page."""

from bayes_pwr.caches import provide_folders

provide_folders()
