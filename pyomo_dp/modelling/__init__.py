"""What users write a stage with: the components, the laws of the noise, and risk measures."""
