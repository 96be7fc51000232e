"""Direct transcription: RK4 shooting and Radau collocation, solved by IPOPT."""
