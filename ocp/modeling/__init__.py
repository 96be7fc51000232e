"""What the user states: the model, the problem and the interventions."""
