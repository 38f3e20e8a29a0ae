"""The scikit-learn transformers, and the parts that they are fitted from."""
