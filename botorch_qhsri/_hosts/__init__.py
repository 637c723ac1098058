"""What the adapters to Optuna and to gest-api need beneath them."""
