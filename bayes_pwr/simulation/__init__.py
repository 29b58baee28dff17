"""Trial generators, studies and operating characteristics."""
