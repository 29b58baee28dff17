"""The models that predict unseen outcomes: what a family declares, and what it is fitted on."""
