"""Drawing each subject's unseen path forward in time, all layers together, given what was seen of them."""
