"""Reruns of an analysis under other assumptions."""
