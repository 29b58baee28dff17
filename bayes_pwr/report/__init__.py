"""Tables, plots and the HTML page."""

from bayes_pwr.caches.folders import provide_folders

provide_folders()
