"""All that knows transformers, the Hugging Face hub, PEFT or sentence-transformers."""
